#pragma once

#include <fmt/core.h>

#include <cerrno>
#include <concepts>
#include <exception>
#include <stdexcept>
#include <string>
#include <utility>

#include "io/base/remedy.h"

namespace diskport {

// Every failure is reported by throwing an Error. what() is for the user, and gives the file, the
// cause and, where there is one, the remedy. code() is an errno value for the NBD client, or the
// one that the system reported. A failure that callers handle specially has its own subclass.
class Error : public std::runtime_error {
 public:
  // The message may reach a client, so it passes through without_credentials().
  Error(int code, const std::string& message);

  int code() const { return code_; }

 private:
  int code_;
};

// The base of such a subclass, which always has the same code.
template <int kCode>
class ErrorWithCode : public Error {
 public:
  explicit ErrorWithCode(const std::string& message) : Error(kCode, message) {}
};

// Bytes have been read, and are wrong or incomplete. Reading them again would not help, so this is
// the only failure that may be salvaged, remembered or reported as corruption.
struct Damage : Error {
  explicit Damage(const std::string& message, int code = EIO) : Error(code, message) {}
};

// Rethrows `failure` if it says nothing about the bytes, as when the storage has failed a read.
void rethrow_if_outage(const std::exception_ptr& failure);

std::string errno_text(int code);

// Whether the storage is full, or a quota or the limit on a file's size has been reached.
bool is_out_of_space(const Error& error);
// Returns false if `failure` is null.
bool is_out_of_space(const std::exception_ptr& failure);

template <typename... Args>
[[noreturn]] void fail(int code, fmt::format_string<Args...> format, Args&&... args) {
  throw Error(code, fmt::format(format, std::forward<Args>(args)...));
}

template <std::derived_from<Error> Type, typename... Args>
[[noreturn]] void fail_as(fmt::format_string<Args...> format, Args&&... args) {
  throw Type(fmt::format(format, std::forward<Args>(args)...));
}

// Like fail(), with the system's text for `code` appended.
template <typename... Args>
[[noreturn]] void fail_system(int code, fmt::format_string<Args...> format, Args&&... args) {
  throw Error(code, fmt::format(format, std::forward<Args>(args)...) + ": " + errno_text(code));
}

}  // namespace diskport
