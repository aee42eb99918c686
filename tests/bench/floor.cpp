// The least work that an NBD server can do for a warm raw file: one connection at a time, no format
// and no validation. It is the baseline for what a machine can do.
//
//   floor SOCKET FILE
#include <fcntl.h>
#include <sys/sendfile.h>
#include <unistd.h>

#include <csignal>
#include <cstdio>
#include <cstring>
#include <utility>
#include <vector>

#include "tests/bench/wire.h"

namespace diskport::bench {
namespace {

void negotiate(int peer, uint64_t size) {
  constexpr uint32_t kInfo = 3;
  constexpr uint32_t kUnsupported = 0x80000001;
  say(peer, "NBDMAGICIHAVEOPT" + be(3, 2));
  receive(peer, 4);
  for (;;) {
    const std::string head = receive(peer, 16);
    const uint64_t option = load(&head[8], 4);
    receive(peer, load(&head[12], 4));
    const auto reply = [&](uint32_t type, const std::string& data) {
      say(peer, be(0x3e889045565a9, 8) + be(option, 4) + be(type, 4) + be(data.size(), 4) + data);
    };
    if (option == kGo) {
      reply(kInfo, be(0, 2) + be(size, 8) + be(3, 2));
      reply(kAck, "");
      return;
    }
    reply(kUnsupported, "");
  }
}

// Ends at anything but a read.
void transmit(int peer, int file) {
  constexpr size_t kLarge = 64 << 10;
  std::vector<char> in(kRequestSize * 1024);
  std::vector<char> out(3 * kLarge);
  size_t queued = 0;
  const auto send_queued = [&] { say(peer, {out.data(), std::exchange(queued, 0)}); };
  for (size_t have = 0;;) {
    const ssize_t got = recv(peer, &in[have], in.size() - have, 0);
    if (got <= 0) return;
    have += got;
    size_t at = 0;
    for (; have - at >= kRequestSize; at += kRequestSize) {
      if (load(&in[at + 6], 2) != 0) return;
      auto offset = static_cast<off_t>(load(&in[at + 16], 8));
      const size_t length = load(&in[at + 24], 4);
      kGoodReply.copy(&out[queued], kGoodReply.size());
      std::memcpy(&out[queued + 8], &in[at + 8], 8);
      queued += kReplySize;
      if (length >= kLarge) {
        send_queued();
        if (sendfile(peer, file, &offset, length) != static_cast<ssize_t>(length)) return;
        continue;
      }
      if (pread(file, &out[queued], length, offset) < 0) return;
      queued += length;
      if (queued >= kLarge) send_queued();
    }
    send_queued();
    have -= at;
    std::memmove(in.data(), in.data() + at, have);
  }
}

void serve(int listener, int file) {
  for (int peer = 0; (peer = accept(listener, nullptr, nullptr)) >= 0; close(peer)) {
    const int buffer = 4 << 20;
    setsockopt(peer, SOL_SOCKET, SO_SNDBUF, &buffer, sizeof buffer);
    try {
      negotiate(peer, lseek(file, 0, SEEK_END));
      transmit(peer, file);
    } catch (const std::runtime_error& error) {
      std::fprintf(stderr, "floor: %s\n", error.what());
    }
  }
}

}  // namespace
}  // namespace diskport::bench

int main(int argc, char** argv) try {
  if (argc != 3) throw std::runtime_error("usage: floor SOCKET FILE");
  std::signal(SIGPIPE, SIG_IGN);
  const int listener = diskport::bench::unix_socket(argv[1], bind);
  listen(listener, 8);
  diskport::bench::serve(listener, open(argv[2], O_RDONLY));
} catch (const std::exception& error) {
  std::fprintf(stderr, "floor: %s\n", error.what());
  return 1;
}
