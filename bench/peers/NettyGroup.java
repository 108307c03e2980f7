import io.netty.bootstrap.ServerBootstrap;
import io.netty.buffer.Unpooled;
import io.netty.channel.*;
import io.netty.channel.group.*;
import io.netty.channel.nio.NioEventLoopGroup;
import io.netty.channel.socket.nio.NioServerSocketChannel;
import io.netty.util.ResourceLeakDetector;

/** The peer of group_server.ts, with the void promises that are Netty's fastest way. usage: NettyGroup PORT */
public class NettyGroup {
  @ChannelHandler.Sharable
  static class Member extends ChannelInboundHandlerAdapter {
    final ChannelGroup room;

    Member(ChannelGroup room) { this.room = room; }

    public void channelActive(ChannelHandlerContext c) {
      room.add(c.channel());
      c.writeAndFlush(Unpooled.wrappedBuffer(new byte[1]));
    }
    public void channelRead(ChannelHandlerContext c, Object m) { room.writeAndFlush(m, ChannelMatchers.all(), true); }
    public void exceptionCaught(ChannelHandlerContext c, Throwable t) { c.close(); }
  }

  public static void main(String[] args) throws Exception {
    ResourceLeakDetector.setLevel(ResourceLeakDetector.Level.DISABLED);
    EventLoopGroup loops = new NioEventLoopGroup(1);
    new ServerBootstrap().group(loops).channel(NioServerSocketChannel.class)
        .childHandler(new Member(new DefaultChannelGroup(loops.next())))
        .bind("127.0.0.1", Integer.parseInt(args[0])).sync();
  }
}
