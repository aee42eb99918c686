#pragma once

#include <fmt/core.h>

#include <cerrno>
#include <concepts>
#include <exception>
#include <memory>
#include <stdexcept>
#include <string>
#include <utility>
#include <vector>

#include "io/base/remedy.h"

namespace diskport {

// What a failure tells the user: "FILE: CAUSE; REMEDY". The file and the remedy may be empty.
class Message {
 public:
  template <std::convertible_to<std::string_view> Text>
  Message(const Text& only_cause) : cause(only_cause) {}

  // The fields come from the shape of `format`, so no argument can move their bounds. The file is a
  // leading "{}: ", and the remedy follows the first "; ".
  template <typename... Args>
  static Message of(fmt::format_string<Args...> format, Args&&... args) {
    Message message = filled_in(format, fmt::make_format_args(args...));
    (message.note_advice(args), ...);
    return message;
  }

  // Returns the same file and cause with another remedy.
  template <typename... Args>
  Message with_remedy(fmt::format_string<Args...> format, Args&&... args) const {
    Message message = without_remedy();
    (message.note_advice(args), ...);
    message.remedy = fmt::format(format, std::forward<Args>(args)...);
    return message;
  }
  Message without_remedy() const;
  bool advises(Remedy wanted) const;
  std::string text() const;

  std::string file;
  std::string cause;
  std::string remedy;

 private:
  static Message filled_in(fmt::string_view format, fmt::format_args args);
  void note_advice(Remedy named) { advice_.push_back(named); }
  void note_advice(const auto& /*other*/) {}

  std::vector<Remedy> advice_;
};

// Every failure is reported by throwing an Error. what() is the text of its message, and is only
// for printing. code() is an errno value for the NBD client, or the one that the system reported. A
// failure that callers handle specially has its own subclass.
class Error : public std::runtime_error {
 public:
  Error(int code, const Message& message);

  int code() const { return code_; }
  const Message& message() const { return *message_; }

 private:
  int code_;
  std::shared_ptr<const Message> message_;  // Copying an exception must not throw.
};

// The base of such a subclass, which always has the same code.
template <int kCode>
class ErrorWithCode : public Error {
 public:
  explicit ErrorWithCode(const Message& message) : Error(kCode, message) {}
};

// Bytes have been read, and are wrong or incomplete. Reading them again would not help, so this is
// the only failure that may be salvaged, remembered or reported as corruption.
struct Damage : Error {
  explicit Damage(const Message& message, int code = EIO) : Error(code, message) {}
};

inline bool is_damage(const Error& error) { return dynamic_cast<const Damage*>(&error) != nullptr; }

// Whether the process or the system has run out of descriptors or memory.
inline bool is_shortage(const Error& error) {
  return error.code() == EMFILE || error.code() == ENFILE || error.code() == ENOMEM;
}

// Rethrows `failure` if it says nothing about the bytes, as when the storage has failed a read.
void rethrow_if_outage(const std::exception_ptr& failure);

std::string errno_text(int code);

// Whether the storage is full, or a quota or the limit on a file's size has been reached.
bool is_out_of_space(const Error& error);
// Returns false if `failure` is null.
bool is_out_of_space(const std::exception_ptr& failure);

template <typename... Args>
[[noreturn]] void fail(int code, fmt::format_string<Args...> format, Args&&... args) {
  throw Error(code, Message::of(format, std::forward<Args>(args)...));
}

template <std::derived_from<Error> Type, typename... Args>
[[noreturn]] void fail_as(fmt::format_string<Args...> format, Args&&... args) {
  throw Type(Message::of(format, std::forward<Args>(args)...));
}

// Like fail(), with the system's text for `code` appended to the cause.
template <typename... Args>
[[noreturn]] void fail_system(int code, fmt::format_string<Args...> format, Args&&... args) {
  Message message = Message::of(format, std::forward<Args>(args)...);
  message.cause += ": " + errno_text(code);
  throw Error(code, message);
}

}  // namespace diskport
