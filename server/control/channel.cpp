#include "server/control/channel.h"

#include <poll.h>
#include <sys/socket.h>

#include <nlohmann/json.hpp>

#include "io/base/text.h"

namespace diskport::control {
namespace {

constexpr int kMaxDepth = 6;

// NOLINTNEXTLINE(misc-no-recursion): a message has at most kMaxDepth levels
void transform_strings(Json& value, std::string (*transform)(std::string_view)) {
  if (value.is_string()) value = transform(value.get_ref<const std::string&>());
  if (!value.is_structured()) return;
  for (Json& element : value) transform_strings(element, transform);
}

void require_well_formed(bool holds, std::string_view what) {
  if (!holds)
    fail(EPROTO, "a control message has no valid {}; restart a server of another version", what);
}

// A message as sendmsg() and recvmsg() take it, with room for one descriptor.
struct Packet {
  explicit Packet(Bytes bytes) : data{bytes.data(), bytes.size()} {
    header.msg_iov = &data;
    header.msg_iovlen = 1;
    header.msg_control = control.data();
    header.msg_controllen = CMSG_LEN(sizeof(int));
  }
  Packet(const Packet&) = delete;
  Packet& operator=(const Packet&) = delete;

  iovec data;
  alignas(cmsghdr) std::array<char, CMSG_SPACE(sizeof(int))> control{};
  msghdr header{};
};

bool send_all(int socket, ConstBytes bytes) {
  while (!bytes.empty()) {
    const ssize_t sent = TEMP_FAILURE_RETRY(send(socket, bytes.data(), bytes.size(), MSG_NOSIGNAL));
    if (sent < 0) return false;
    bytes = bytes.subspan(static_cast<size_t>(sent));
  }
  return true;
}

bool send_with_descriptor(int socket, uint8_t byte, int descriptor) {
  Packet packet({&byte, 1});
  cmsghdr* rights = CMSG_FIRSTHDR(&packet.header);
  rights->cmsg_len = CMSG_LEN(sizeof descriptor);
  rights->cmsg_level = SOL_SOCKET;
  rights->cmsg_type = SCM_RIGHTS;
  std::memcpy(CMSG_DATA(rights), &descriptor, sizeof descriptor);
  return TEMP_FAILURE_RETRY(sendmsg(socket, &packet.header, MSG_NOSIGNAL)) == 1;
}

}  // namespace

std::string encode_message(const Json& message) {
  Json encoded = message;
  transform_strings(encoded, percent_encoded);
  return encoded.dump();
}

Json decode_message(std::string_view line) {
  const auto limit_depth = [](int depth, Json::parse_event_t /*event*/, Json& /*value*/) {
    require_well_formed(depth <= kMaxDepth, "structure");
    return true;
  };
  Json message = Json::parse(line, limit_depth, /*allow_exceptions=*/false);
  require_well_formed(message.is_object(), "JSON");
  transform_strings(message, percent_decoded);
  return message;
}

const Json& field_of(const Json& object, const char* key) {
  require_well_formed(object.contains(key), key);
  return object[key];
}

const Json& list_in(const Json& object, const char* key) {
  require_well_formed(field_of(object, key).is_array(), key);
  return object[key];
}

std::string text_in(const Json& object, const char* key) {
  require_well_formed(field_of(object, key).is_string(), key);
  return object[key];
}

bool flag_in(const Json& object, const char* key) {
  require_well_formed(field_of(object, key).is_boolean(), key);
  return object[key];
}

uint64_t as_number(const Json& value, uint64_t max) {
  require_well_formed(value.is_number_unsigned() && value.get<uint64_t>() <= max, "number");
  return value;
}

uint64_t number_in(const Json& object, const char* key, uint64_t max) {
  return as_number(field_of(object, key), max);
}

Json reply_for(const Error& error) {
  return {{"error", error.code()},
          {"is-damage", is_damage(error)},
          {"file", error.message().file},
          {"cause", error.message().cause},
          {"remedy", error.message().remedy}};
}

void throw_if_failure(const Json& reply, const std::string& file) {
  if (!reply.contains("error")) return;
  const auto code = static_cast<int>(number_in(reply, "error", INT32_MAX));
  Message message(text_in(reply, "cause"));
  message.remedy = text_in(reply, "remedy");
  // The error may be about another file, such as a backing file or the scratch file.
  const std::string other = text_in(reply, "file");
  const auto last_component = [](const std::string& name) {
    return name.substr(name.rfind('/') + 1);
  };
  if (!other.empty() && last_component(other) != last_component(file))
    message.cause.insert(0, other + ": ");
  message.file = file;
  if (flag_in(reply, "is-damage")) throw Damage(message, code);
  throw Error(code, message);
}

bool Channel::send(const Json& message, ConstBytes payload, int descriptor) const {
  const std::string line = encode_message(message) + "\n";
  ConstBytes rest = as_bytes(line);
  if (descriptor >= 0) {
    if (!send_with_descriptor(socket_, rest.front(), descriptor)) return false;
    rest = rest.subspan(1);
  }
  return send_all(socket_, rest) && send_all(socket_, payload);
}

bool Channel::is_readable_by(std::chrono::steady_clock::time_point deadline) const {
  const auto left =
      std::chrono::ceil<std::chrono::milliseconds>(deadline - std::chrono::steady_clock::now());
  pollfd readable{.fd = socket_, .events = POLLIN, .revents = 0};
  return left.count() > 0 &&
         TEMP_FAILURE_RETRY(poll(&readable, 1, static_cast<int>(left.count()))) > 0;
}

// The system closes any descriptors after the first.
size_t Channel::receive_some(Bytes into) {
  Packet packet(into);
  const ssize_t got = TEMP_FAILURE_RETRY(recvmsg(socket_, &packet.header, MSG_CMSG_CLOEXEC));
  if (got <= 0) return 0;
  if (const cmsghdr* rights = CMSG_FIRSTHDR(&packet.header);
      rights != nullptr && rights->cmsg_type == SCM_RIGHTS &&
      rights->cmsg_len == CMSG_LEN(sizeof(int))) {
    int descriptor = -1;
    std::memcpy(&descriptor, CMSG_DATA(rights), sizeof descriptor);
    descriptor_ = UniqueFd(descriptor);
  }
  return static_cast<size_t>(got);
}

std::optional<Json> Channel::receive(std::optional<std::chrono::seconds> time_limit) {
  const auto start = std::chrono::steady_clock::now();
  std::array<uint8_t, 4 * kKiB> piece{};
  size_t end = received_.find('\n');
  while (end == std::string::npos) {
    const size_t searched = received_.size();
    if (searched > max_line_)
      fail(EMSGSIZE, "a control message has over {}", human_size(max_line_));
    if (time_limit && !is_readable_by(start + *time_limit)) return std::nullopt;
    const size_t got = receive_some(piece);
    if (got == 0) return std::nullopt;
    received_ += as_text(Bytes(piece).first(got));
    end = received_.find('\n', searched);
  }
  const std::string line = received_.substr(0, end);
  received_.erase(0, end + 1);
  return decode_message(line);
}

bool Channel::receive_payload(Bytes into) {
  const size_t buffered = std::min(into.size(), received_.size());
  copy_bytes(as_bytes(received_).first(buffered), into);
  received_.erase(0, buffered);
  for (into = into.subspan(buffered); !into.empty();) {
    const size_t got = receive_some(into);
    if (got == 0) return false;
    into = into.subspan(got);
  }
  return true;
}

}  // namespace diskport::control
