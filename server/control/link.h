#pragma once

#include <sys/socket.h>

#include <memory>
#include <mutex>
#include <nlohmann/json.hpp>

#include "server/control/channel.h"

namespace diskport::control {

// A command's connection to one server. Its calls block. Thread-safe.
class Link {
 public:
  struct Call {
    std::string file{};  // What an error is about.
    int descriptor = -1;
    std::optional<std::chrono::seconds> time_limit{};
    std::span<const Bytes> payload{};  // Where the payload of the reply goes.
    std::function<void(uint64_t done, uint64_t total)> progress{};
  };

  // Returns null if nothing listens at the address.
  static std::shared_ptr<Link> connect(const std::string& address);
  explicit Link(UniqueFd socket);

  // The system vouches for these, whatever the server says.
  pid_t process() const { return peer_.pid; }
  uid_t user() const { return peer_.uid; }

  // Returns the reply, or throws the server's error.
  Json ask(const char* kind, Json request, const Call& call);

 private:
  const UniqueFd socket_;
  const ucred peer_;
  std::mutex mutex_;  // Guards channel_.
  Channel channel_;
};

}  // namespace diskport::control
