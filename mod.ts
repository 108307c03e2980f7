/**
 * Netty's model for Deno: channels, pipelines, bootstraps, buffers and resolvers, for protocol servers, clients and
 * proxies. The epoll transport is the separate entry `@sluice/net/epoll`.
 *
 * @example
 * ```ts
 * import { DenoServerSocketChannel, EventLoopGroup, ServerBootstrap } from "@sluice/net";
 *
 * await using group = new EventLoopGroup();
 * const server = await new ServerBootstrap()
 *   .group(group)
 *   .channel(DenoServerSocketChannel)
 *   .childHandler({ channelRead: (ctx, message) => ctx.writeAndFlush(message) })
 *   .bind("127.0.0.1", 8007);
 * await server.closeFuture;
 * ```
 *
 * @module
 */

import "./internal/runtime.ts";

// Buffers
export type { TextEncoding } from "./internal/text.ts";
export {
  type AllocatorMetrics,
  type ByteBufAllocator,
  PooledByteBufAllocator,
  UnpooledByteBufAllocator,
} from "./buffer/allocator.ts";
export { ByteBuf } from "./buffer/byte_buf.ts";
export { CompositeByteBuf } from "./buffer/composite_byte_buf.ts";
export { hexDump } from "./buffer/hex_dump.ts";
export { IllegalReferenceCountError, type ReferenceCounted, release, retain } from "./buffer/reference_counted.ts";
export { Unpooled } from "./buffer/unpooled.ts";

// Channels
export { DomainSocketAddress, InetSocketAddress, ServiceAddress, SocketAddress } from "./channel/address/address.ts";
export { type Attribute, AttributeKey } from "./channel/attribute.ts";
export { Channel, type ChannelMetadata } from "./channel/channel.ts";
export { ChannelGroup } from "./channel/channel_group.ts";
export { DatagramPacket } from "./channel/message/datagram_packet.ts";
export {
  BindError,
  ClosedChannelError,
  ConnectError,
  ConnectTimeoutError,
  SocketError,
  UnknownHostError,
  UnsupportedAddressTypeError,
  WriteOverflowError,
} from "./channel/errors.ts";
export { FileRegion } from "./channel/message/file_region.ts";
export { log, type Logger, type LogLevel, setLogger } from "./channel/logger.ts";
export type { Unsafe } from "./channel/unsafe.ts";

// Options
export type { ChannelConfig } from "./channel/config/channel_config.ts";
export { ChannelOption, type OptionDefinition, type WriteBufferWaterMark } from "./channel/config/option.ts";
export {
  AdaptiveRecvByteBufAllocator,
  FixedRecvByteBufAllocator,
  type RecvByteBufAllocator,
  type RecvHandle,
} from "./channel/config/recv_allocator.ts";
export type { MessageSizeEstimator } from "./channel/config/size_estimator.ts";

// Event loops and futures
export type { AbortOptions } from "./internal/abort.ts";
export type { EventLoop, GroupMetrics, ScheduledTask, ShutdownOptions } from "./channel/loop/event_loop.ts";
export { type EventLoopChooser, EventLoopGroup } from "./channel/loop/event_loop_group.ts";
export { ChannelFuture, ChannelFutureListener, ChannelPromise } from "./channel/loop/future.ts";

// Pipelines
export {
  ChannelInboundHandlerAdapter,
  ChannelOutboundHandlerAdapter,
  SimpleChannelInboundHandler,
} from "./channel/pipeline/adapters.ts";
export {
  type ChannelHandler,
  type ChannelInitializerFunction,
  ChannelInputShutdownEvent,
  type HandlerOrInitializer,
} from "./channel/pipeline/handler.ts";
export { ChannelInitializer } from "./channel/pipeline/initializer.ts";
export { PendingWriteQueue } from "./channel/pipeline/pending_write_queue.ts";
export type {
  ChannelHandlerContext,
  ChannelInboundInvoker,
  ChannelOutboundInvoker,
  ChannelPipeline,
  HandlerClass,
  HandlerSelector,
} from "./channel/pipeline/pipeline.ts";
export type {
  ChannelProgress,
  ChannelStage,
  InputEnd,
  ProgressMark,
  StageActivity,
  StageControl,
} from "./channel/pipeline/stage.ts";

// Transports
export { DenoDatagramChannel, type MulticastOptions } from "./channel/deno/datagram_channel.ts";
export { DenoServerSocketChannel } from "./channel/deno/server_socket_channel.ts";
export { DenoSocketChannel } from "./channel/deno/socket_channel.ts";
export { EmbeddedChannel } from "./channel/embedded/embedded_channel.ts";
export type {
  AcceptedSocket,
  OpenRequest,
  OutboundEntry,
  OutboundQueue,
  SocketEvents,
  Transport,
  TransportKind,
  TransportSocket,
} from "./channel/transport.ts";

// Resolvers
export {
  AbstractAddressResolver,
  type AddressResolver,
  InetSocketAddressResolver,
} from "./resolver/address_resolver.ts";
export { CachingNameResolver, type NameCacheOptions } from "./resolver/caching_name_resolver.ts";
export type { NameServer } from "./resolver/dns/_query.ts";
export { DefaultNameResolver } from "./resolver/default_name_resolver.ts";
export {
  InetNameResolver,
  type NameResolver,
  RoundRobinNameResolver,
  SimpleNameResolver,
} from "./resolver/name_resolver.ts";
export {
  AddressResolverGroup,
  DefaultAddressResolverGroup,
  NoopAddressResolverGroup,
  type ResolverGroupOptions,
} from "./resolver/resolver_group.ts";
export { SystemNameResolver } from "./resolver/system_name_resolver.ts";

// Bootstraps
export type { AbstractBootstrap, AbstractBootstrapConfig, BoundChannel } from "./bootstrap/abstract_bootstrap.ts";
export { Bootstrap, type BootstrapConfig } from "./bootstrap/bootstrap.ts";
export { type ChannelLease, ChannelPool, ChannelPoolError, type ChannelPoolOptions } from "./bootstrap/channel_pool.ts";
export { ServerBootstrap, type ServerBootstrapConfig } from "./bootstrap/server_bootstrap.ts";
export { WorkerEventLoopGroup } from "./bootstrap/workers/worker_event_loop_group.ts";

// Codecs
export { ByteToMessageDecoder } from "./codec/byte_to_message_decoder.ts";
export {
  DelimiterBasedFrameDecoder,
  type DelimiterDecoderOptions,
  LineBasedFrameDecoder,
  type LineDecoderOptions,
} from "./codec/delimited_frames.ts";
export { CorruptedFrameError, DecoderError, EncoderError, TooLongFrameError } from "./codec/errors.ts";
export { JsonLinesDecoder, JsonLinesEncoder } from "./codec/json_lines.ts";
export {
  FixedLengthFrameDecoder,
  LengthFieldBasedFrameDecoder,
  type LengthFieldDecoderOptions,
  type LengthFieldOptions,
  LengthFieldPrepender,
  type LengthFieldPrependerOptions,
} from "./codec/length_field_frames.ts";
export { MessageToByteEncoder, MessageToMessageDecoder, MessageToMessageEncoder } from "./codec/message_codecs.ts";
export { StringDecoder, type StringDecoderOptions, StringEncoder } from "./codec/strings.ts";
export { ProtobufVarint32FrameDecoder, ProtobufVarint32LengthFieldPrepender } from "./codec/varint_frames.ts";

// Handlers
export {
  type IdleState,
  IdleStateEvent,
  IdleStateHandler,
  type IdleStateOptions,
} from "./handler/idle_state_handler.ts";
export { LoggingHandler } from "./handler/logging_handler.ts";
export { MessageReader, messages } from "./handler/message_reader.ts";
export { type ChannelStreams, streams } from "./handler/streams.ts";
export { ReadTimeoutError, ReadTimeoutHandler, WriteTimeoutError, WriteTimeoutHandler } from "./handler/timeouts.ts";

// TLS
export type { Pem } from "./handler/tls/x509/_pem.ts";
export type { ClientAuth, Pkcs12, SslProvider, TlsVersion } from "./handler/tls/_provider.ts";
export { SslError, SslHandshakeError } from "./handler/tls/errors.ts";
export type { PeerCertificate } from "./handler/tls/peer_certificate.ts";
export { SelfSignedCertificate } from "./handler/tls/self_signed_certificate.ts";
export { SslContext, SslContextBuilder } from "./handler/tls/ssl_context.ts";
export { SslHandler, SslHandshakeCompletionEvent } from "./handler/tls/ssl_handler.ts";
