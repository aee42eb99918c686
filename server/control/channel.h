// The messages between a command and a server. Each is a JSON object on one line, which a payload
// of bytes may follow. A request may also carry a descriptor. They are private to the program.
#pragma once

#include <chrono>
#include <optional>
#include <string>

#include "io/base/bytes.h"
#include "io/base/error.h"
#include "io/base/json.h"
#include "io/base/unique_fd.h"

namespace diskport::control {

// A server takes only requests of its own version.
inline constexpr uint64_t kVersion = 1;

inline constexpr size_t kMaxRequestSize = 64 * kKiB;
inline constexpr size_t kMaxReplySize = 32 * kMiB;
// These limit one request to read.
inline constexpr size_t kMaxRanges = 256;
inline constexpr uint64_t kMaxReadSize = 8 * kMiB;

// Strings may have any bytes, so they travel percent-encoded. The line has no line end.
std::string encode_message(const Json& message);
// Fails unless the line is an object of a few levels.
Json decode_message(std::string_view line);

// These return a field of a message from the other side, and fail if it has another type.
const Json& field_of(const Json& object, const char* key);
const Json& list_in(const Json& object, const char* key);
std::string text_in(const Json& object, const char* key);
bool flag_in(const Json& object, const char* key);
uint64_t number_in(const Json& object, const char* key, uint64_t max = INT64_MAX);
uint64_t as_number(const Json& value, uint64_t max = INT64_MAX);

Json reply_for(const Error& error);
// Throws the error that a reply stands for, if any. `file` takes the place of the server's name for
// the file.
void throw_if_failure(const Json& reply, const std::string& file);

// One end of a connection. Its calls block.
class Channel {
 public:
  // The socket must outlive this.
  Channel(int socket, size_t max_line) : socket_(socket), max_line_(max_line) {}

  // Returns false if the other side has gone.
  bool send(const Json& message, ConstBytes payload = {}, int descriptor = -1) const;
  // Returns nothing if the other side has gone, or takes too long.
  std::optional<Json> receive(std::optional<std::chrono::seconds> time_limit = std::nullopt);
  // Returns false if the other side has gone.
  bool receive_payload(Bytes into);
  // Returns the descriptor that came with the last message, if any.
  UniqueFd take_descriptor() { return std::move(descriptor_); }

 private:
  bool is_readable_by(std::chrono::steady_clock::time_point deadline) const;
  size_t receive_some(Bytes into);

  const int socket_;
  const size_t max_line_;
  std::string received_;  // What has arrived and has not been taken.
  UniqueFd descriptor_;
};

}  // namespace diskport::control
