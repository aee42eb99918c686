// Logging to stderr through spdlog, without the cost of its headers. Thread-safe.
// Every message passes through printable(), so callers log untrusted names as they are.
#pragma once

#include <fmt/core.h>

#include <cstdint>
#include <string_view>

namespace diskport::log {

enum class Level : uint8_t { kDebug, kInfo, kWarning, kError };

// REQUIRES, for these two: no other thread is logging.
void start();
void set_threshold(Level threshold);

// Sends the log to syslog instead of stderr, for a process that has left its terminal.
void switch_to_syslog();

void write(Level level, fmt::string_view format, fmt::format_args args);

template <typename... Args>
void debug(fmt::format_string<Args...> format, Args&&... args) {
  write(Level::kDebug, format, fmt::make_format_args(args...));
}

template <typename... Args>
void info(fmt::format_string<Args...> format, Args&&... args) {
  write(Level::kInfo, format, fmt::make_format_args(args...));
}

template <typename... Args>
void warning(fmt::format_string<Args...> format, Args&&... args) {
  write(Level::kWarning, format, fmt::make_format_args(args...));
}

template <typename... Args>
void error(fmt::format_string<Args...> format, Args&&... args) {
  write(Level::kError, format, fmt::make_format_args(args...));
}

}  // namespace diskport::log
