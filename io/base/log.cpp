#include "io/base/log.h"

#include <spdlog/pattern_formatter.h>
#include <spdlog/sinks/stdout_color_sinks.h>
#include <spdlog/sinks/syslog_sink.h>
#include <spdlog/spdlog.h>
#include <sys/stat.h>
#include <syslog.h>
#include <unistd.h>

#include <array>

#include "io/base/text.h"

namespace diskport::log {
namespace {

spdlog::level::level_enum spdlog_level(Level level) {
  constexpr std::array kLevels{spdlog::level::debug, spdlog::level::info, spdlog::level::warn,
                               spdlog::level::err};
  return kLevels.at(static_cast<size_t>(level));
}

bool is_stderr_the_journal() {
  const char* stream = secure_getenv("JOURNAL_STREAM");
  struct stat status{};
  return stream != nullptr && fstat(STDERR_FILENO, &status) == 0 &&
         stream == fmt::format("{}:{}", status.st_dev, status.st_ino);
}

// Formats a message's syslog priority as one digit. The journal reads it from a "<N>" at the start
// of each line.
struct PriorityFlag final : spdlog::custom_flag_formatter {
  void format(const spdlog::details::log_msg& message, const std::tm& /*time*/,
              spdlog::memory_buf_t& line) override {
    // The index is spdlog's level: trace, debug, info, warn, err or critical.
    constexpr std::array kSyslogPriorities{LOG_DEBUG,   LOG_DEBUG, LOG_INFO,
                                           LOG_WARNING, LOG_ERR,   LOG_CRIT};
    const int priority = kSyslogPriorities.at(static_cast<size_t>(message.level));
    line.push_back(static_cast<char>('0' + priority));
  }
  std::unique_ptr<custom_flag_formatter> clone() const override {
    return std::make_unique<PriorityFlag>();
  }
};

}  // namespace

void start() {
  spdlog::set_default_logger(spdlog::stderr_color_mt("diskport"));
  auto& sinks = spdlog::default_logger()->sinks();
  sinks.push_back(
      std::make_shared<spdlog::sinks::syslog_sink_mt>("diskport", LOG_PID, LOG_DAEMON, false));
  sinks.back()->set_level(spdlog::level::off);
  set_threshold(Level::kInfo);
}

void set_threshold(Level threshold) {
  auto formatter = std::make_unique<spdlog::pattern_formatter>();
  if (is_stderr_the_journal()) {
    formatter->add_flag<PriorityFlag>('*').set_pattern("<%*>%v");
  } else {
    formatter->set_pattern(threshold == Level::kDebug ? "%T.%e %n: %^%l%$: %v" : "%n: %^%l%$: %v");
  }
  spdlog::set_formatter(std::move(formatter));
  spdlog::set_level(spdlog_level(threshold));
}

void switch_to_syslog() {
  // Only the sinks' levels change, and not the list, so other threads may go on logging.
  const auto& sinks = spdlog::default_logger()->sinks();
  sinks.front()->set_level(spdlog::level::off);
  sinks.back()->set_level(spdlog::level::trace);
}

void write(Level level, fmt::string_view format, fmt::format_args args) {
  if (!spdlog::should_log(spdlog_level(level))) return;
  spdlog::log(spdlog_level(level), "{}", printable(fmt::vformat(format, args)));
}

}  // namespace diskport::log
