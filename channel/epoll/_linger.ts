import { closeFd, libc, SHUT_RDWR } from "./_libc.ts";
import { isAwaitingAck, stopLingering } from "./_options.ts";

const FIONREAD = 0x541bn;
const LONGEST_PAUSE_MILLIS = 100;

/**
 * Closes a TCP socket that has a positive `SO_LINGER`. The kernel's own close would block, even on a non-blocking socket,
 * and Deno has only 32 threads for such calls. So this waits for the same thing: the peer's acknowledgement of everything.
 */
export async function closeAfterLingering(fd: number, seconds: number): Promise<void> {
  const end = performance.now() + 1000 * seconds;
  try {
    stopLingering(fd);
    if (hasUnreadInput(fd)) return; // Then a close resets the connection, and waits for nothing.
    libc.shutdown(fd, SHUT_RDWR);
    for (let pause = 1; isAwaitingAck(fd) && performance.now() < end; pause *= 2) {
      await new Promise((resolve) => setTimeout(resolve, Math.min(pause, LONGEST_PAUSE_MILLIS)));
    }
  } finally {
    closeFd(fd);
  }
}

function hasUnreadInput(fd: number): boolean {
  const unread = new Int32Array(1);
  return libc.ioctl(fd, FIONREAD, unread) === 0 && unread[0] > 0;
}
