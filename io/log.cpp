#include "io/log.h"

#include <spdlog/sinks/stdout_color_sinks.h>
#include <spdlog/sinks/syslog_sink.h>
#include <spdlog/spdlog.h>

#include <array>

#include "io/text.h"

namespace diskport::log {
namespace {

spdlog::level::level_enum spdlog_level(Level level) {
  constexpr std::array kLevels{spdlog::level::debug, spdlog::level::info, spdlog::level::warn,
                               spdlog::level::err};
  return kLevels.at(static_cast<size_t>(level));
}

}  // namespace

void start() {
  spdlog::set_default_logger(spdlog::stderr_color_mt("diskport"));
  set_threshold(Level::kInfo);
}

void set_threshold(Level threshold) {
  spdlog::set_pattern(threshold == Level::kDebug ? "%T.%e %n: %^%l%$: %v" : "%n: %^%l%$: %v");
  spdlog::set_level(spdlog_level(threshold));
}

void switch_to_syslog() {
  spdlog::default_logger()->sinks() = {
      std::make_shared<spdlog::sinks::syslog_sink_mt>("diskport", LOG_PID, LOG_DAEMON, false)};
}

void write(Level level, fmt::string_view format, fmt::format_args args) {
  if (!spdlog::should_log(spdlog_level(level))) return;
  spdlog::log(spdlog_level(level), "{}", printable(fmt::vformat(format, args)));
}

}  // namespace diskport::log
