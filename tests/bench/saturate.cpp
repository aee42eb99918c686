// Random 4 KiB reads at depth 64, batched so that the server and not the client is the bottleneck.
// Prints the number of requests, the seconds that they took, and their p99 latency in seconds.
//
//   saturate SPAN_BYTES SECONDS SOCKET EXPORT [SOCKET EXPORT]...    a connection for each pair
#include <unistd.h>

#include <algorithm>
#include <array>
#include <chrono>
#include <cstdio>
#include <future>
#include <random>
#include <span>
#include <vector>

#include "tests/bench/wire.h"

namespace diskport::bench {
namespace {

using Clock = std::chrono::steady_clock;
using Seconds = std::chrono::duration<double>;
using Latencies = std::vector<Clock::duration>;

constexpr uint64_t kBlock = 4096;
constexpr uint64_t kDepth = 64;
constexpr uint32_t kRequestMagic = 0x25609513;

// With simple replies, as the Linux client has them.
int open_export(const char* path, const std::string& name) {
  const int server = unix_socket(path, connect);
  receive(server, 18);
  say(server, be(3, 4) + "IHAVEOPT" + be(kGo, 4) + be(6 + name.size(), 4) + be(name.size(), 4) +
                  name + be(0, 2));
  for (;;) {
    const std::string head = receive(server, 20);
    receive(server, load(&head[16], 4));
    const uint64_t type = load(&head[12], 4);
    if (type == kAck) return server;
    if (type >> 31 != 0) throw std::runtime_error("the export was refused");
  }
}

// A request's cookie is the time at which it was sent.
class ReplyParser {
 public:
  void feed(std::string_view bytes, Clock::time_point now, Latencies& latencies) {
    while (!bytes.empty()) {
      const size_t step = std::min(bytes.size(), kReplySize + kBlock - position_);
      if (position_ < kReplySize) bytes.copy(&header_[position_], kReplySize - position_);
      bytes.remove_prefix(step);
      position_ = (position_ + step) % (kReplySize + kBlock);
      const bool has_header = position_ == 0 || position_ >= kReplySize;
      if (has_header && std::string_view(header_.data(), 8) != kGoodReply)
        throw std::runtime_error("a read failed");
      if (position_ == 0)
        latencies.push_back(now.time_since_epoch() - Clock::duration(load(&header_[8], 8)));
    }
  }

 private:
  std::array<char, kReplySize> header_{};
  size_t position_ = 0;
};

Latencies load_server(int server, uint64_t blocks, Clock::time_point stop) {
  std::mt19937_64 random(server);
  std::vector<char> in(kDepth * (kReplySize + kBlock));
  ReplyParser parser;
  Latencies latencies;
  uint64_t cookie = 0;
  Clock::time_point now = Clock::now();
  for (uint64_t asked = 0;;) {
    std::string batch;
    for (; now < stop && asked - latencies.size() < kDepth; ++asked) {
      cookie = std::max<uint64_t>(cookie + 1, now.time_since_epoch().count());
      batch += be(kRequestMagic, 4) + be(0, 4) + be(cookie, 8) + be(random() % blocks * kBlock, 8) +
               be(kBlock, 4);
    }
    say(server, batch);
    if (asked == latencies.size()) break;
    const ssize_t got = recv(server, in.data(), in.size(), 0);
    if (got <= 0) throw std::runtime_error("the server closed the connection");
    now = Clock::now();
    parser.feed({in.data(), static_cast<size_t>(got)}, now, latencies);
  }
  say(server, be(kRequestMagic, 4) + be(2, 4) + std::string(20, '\0'));
  return latencies;
}

void run(std::span<char*> words) {
  if (words.size() < 4 || words.size() % 2 != 0)
    throw std::runtime_error("usage: saturate SPAN_BYTES SECONDS SOCKET EXPORT...");
  std::vector<int> servers;
  for (size_t at = 2; at < words.size(); at += 2)
    servers.push_back(open_export(words[at], words[at + 1]));
  const Clock::time_point start = Clock::now();
  const Clock::time_point stop = start + std::chrono::seconds(std::stoi(words[1]));
  std::vector<std::future<Latencies>> clients;
  clients.reserve(servers.size());
  for (const int server : servers) {
    clients.push_back(
        std::async(std::launch::async, load_server, server, std::stoull(words[0]) / kBlock, stop));
  }
  Latencies all;
  for (auto& client : clients) std::ranges::copy(client.get(), std::back_inserter(all));
  const Seconds elapsed = Clock::now() - start;
  const auto p99 = all.begin() + (std::ssize(all) * 99 / 100);
  std::ranges::nth_element(all, p99);
  std::printf("%zu %f %f\n", all.size(), elapsed.count(), Seconds(*p99).count());
}

}  // namespace
}  // namespace diskport::bench

int main(int argc, char** argv) try {
  diskport::bench::run(std::span(argv, argc).subspan(1));
} catch (const std::exception& error) {
  std::fprintf(stderr, "saturate: %s\n", error.what());
  return 1;
}
