// A TLS echo load generator for 127.0.0.1, on epoll and OpenSSL.
//
//   cc -O2 -o tls_loadgen tls_loadgen.c -lssl -lcrypto
//   tls_loadgen PORT CONNECTIONS BYTES SECONDS [handshakes [LIMIT] | idle]
//
// By default each connection keeps one message of BYTES in flight, and the count is of echoes. With "handshakes" each
// connection makes a full handshake and one echo, closes and starts again, until the time or LIMIT is reached. With
// "idle" each makes one echo, the count is printed, and the connections are held for SECONDS.
//
// Every echoed byte is verified, and any failure exits with 1. The server's certificate is not checked, no session is
// resumed, and every server is offered the same: TLS 1.3, X25519 and AES-128-GCM. A server that asks for a certificate
// gets the one in the PEM file that CLIENT_IDENTITY names, which also holds its key.
#include <arpa/inet.h>
#include <errno.h>
#include <netinet/tcp.h>
#include <openssl/err.h>
#include <openssl/ssl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <time.h>
#include <unistd.h>

enum { PHASES = 251, OPENING_AT_ONCE = 64, STALL_MILLIS = 10000, BATCH = 256 };

typedef struct {
  SSL *ssl;
  int fd, phase, sent, received, is_secure, is_closing;
} Connection;

static enum { ECHO, HANDSHAKES, IDLE } mode;
static SSL_CTX *context;
static Connection *connections;
static unsigned char *pattern; // A message is BYTES of this from the connection's phase, which moves with each echo.
static int poller, port, total, bytes, opened, busy;
static long count, started, limit;
static double deadline;

static void die(const char *why) {
  fprintf(stderr, "tls_loadgen: %s (after %ld; errno: %s)\n", why, count, strerror(errno));
  ERR_print_errors_fp(stderr);
  exit(1);
}

static double now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec + time.tv_nsec / 1e9;
}

static void open_connection(Connection *c) {
  struct sockaddr_in address = {.sin_family = AF_INET, .sin_port = htons(port), .sin_addr = {htonl(INADDR_LOOPBACK)}};
  *c = (Connection){.fd = socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK, 0), .phase = started++ % PHASES};
  if (c->fd < 0) die("cannot make a socket");
  setsockopt(c->fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
  if (connect(c->fd, (struct sockaddr *)&address, sizeof address) && errno != EINPROGRESS) die("cannot connect");
  if (!(c->ssl = SSL_new(context)) || !SSL_set_fd(c->ssl, c->fd)) die("cannot start TLS");
  struct epoll_event event = {.events = EPOLLIN | EPOLLOUT | EPOLLET, .data.ptr = c};
  if (epoll_ctl(poller, EPOLL_CTL_ADD, c->fd, &event)) die("cannot watch a socket");
  busy++;
}

// Dies unless an OpenSSL call that made no progress only has to wait.
static void expect_wait(Connection *c, int result, const char *why) {
  int error = SSL_get_error(c->ssl, result);
  if (error != SSL_ERROR_WANT_READ && error != SSL_ERROR_WANT_WRITE) die(why);
}

static void send_more(Connection *c) {
  for (int n; c->sent < bytes; c->sent += n) {
    if ((n = SSL_write(c->ssl, pattern + c->phase + c->sent, bytes - c->sent)) <= 0) {
      return expect_wait(c, n, "a write failed");
    }
  }
}

// Moves the current message along, and returns whether all of it has come back.
static int exchange(Connection *c) {
  static unsigned char input[16384];
  const unsigned char *message = pattern + c->phase;
  send_more(c);
  for (int n; c->received < bytes; c->received += n) {
    if ((n = SSL_read(c->ssl, input, sizeof input)) <= 0) return expect_wait(c, n, "a read failed"), 0;
    if (n > c->sent - c->received || memcmp(input, message + c->received, n)) die("the echo differs");
  }
  c->sent = c->received = 0;
  c->phase = (c->phase + 1) % PHASES;
  return 1;
}

// Waits for the server's end of the close, and then starts again if there is time.
static void finish_closing(Connection *c) {
  char rest[512];
  ssize_t n;
  while ((n = read(c->fd, rest, sizeof rest)) > 0) continue;
  if (n < 0 && errno == EAGAIN) return;
  SSL_free(c->ssl);
  close(c->fd);
  busy--;
  if (now() < deadline && (!limit || started < limit)) open_connection(c);
}

static void advance(Connection *c) {
  if (c->is_closing) return finish_closing(c);
  if (!c->is_secure) {
    int result = SSL_connect(c->ssl);
    if (result != 1) return expect_wait(c, result, "a handshake failed");
    c->is_secure = 1;
    if (opened < total) open_connection(&connections[opened++]);
  }
  if (!exchange(c)) return;
  count++;
  if (mode == HANDSHAKES) {
    SSL_shutdown(c->ssl);
    shutdown(c->fd, SHUT_WR);
    c->is_closing = 1;
    return finish_closing(c);
  }
  // An echo costs this side one write and one read, or it would be slower than the server that it measures.
  if (mode == ECHO && now() < deadline) return send_more(c);
  epoll_ctl(poller, EPOLL_CTL_DEL, c->fd, NULL);
  busy--;
}

int main(int argc, char **argv) {
  double seconds = argc > 4 ? atof(argv[4]) : 0;
  if (argc > 5) mode = !strcmp(argv[5], "handshakes") ? HANDSHAKES : !strcmp(argv[5], "idle") ? IDLE : ECHO;
  if (argc > 6) limit = atol(argv[6]);
  if (seconds <= 0 || (port = atoi(argv[1])) <= 0 || (total = atoi(argv[2])) <= 0 || (bytes = atoi(argv[3])) <= 0 ||
      (argc > 5 && mode == ECHO)) {
    fprintf(stderr, "usage: tls_loadgen PORT CONNECTIONS BYTES SECONDS [handshakes [LIMIT] | idle]\n");
    return 2;
  }
  signal(SIGPIPE, SIG_IGN);
  context = SSL_CTX_new(TLS_client_method());
  const char *identity = getenv("CLIENT_IDENTITY");
  if (identity && (SSL_CTX_use_certificate_chain_file(context, identity) != 1 ||
                   SSL_CTX_use_PrivateKey_file(context, identity, SSL_FILETYPE_PEM) != 1)) {
    die("cannot read CLIENT_IDENTITY");
  }
  poller = epoll_create1(0);
  connections = calloc(total, sizeof *connections);
  pattern = malloc((size_t)bytes + PHASES);
  if (!context || poller < 0 || !connections || !pattern) die("cannot start");
  for (size_t i = 0; i < (size_t)bytes + PHASES; i++) pattern[i] = rand();
  SSL_CTX_set_min_proto_version(context, TLS1_3_VERSION);
  SSL_CTX_set_ciphersuites(context, "TLS_AES_128_GCM_SHA256");
  SSL_CTX_set1_groups_list(context, "X25519");
  SSL_CTX_set_mode(context, SSL_MODE_ENABLE_PARTIAL_WRITE);
  SSL_CTX_set_read_ahead(context, 1);

  deadline = now() + seconds;
  while (opened < total && opened < OPENING_AT_ONCE) open_connection(&connections[opened++]);
  while (busy > 0) {
    struct epoll_event events[BATCH];
    int ready = epoll_wait(poller, events, BATCH, STALL_MILLIS);
    if (ready == 0) die("the server stalled");
    for (int i = 0; i < ready; i++) advance(events[i].data.ptr);
  }
  printf("%ld\n", count);
  fflush(stdout);
  if (mode == IDLE) nanosleep(&(struct timespec){seconds, (seconds - (long)seconds) * 1e9}, NULL);
  return 0;
}
