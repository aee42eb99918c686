#include "io/file/progress.h"

#include <unistd.h>

#include <algorithm>
#include <cmath>
#include <tuple>

#include "io/base/log.h"
#include "io/base/text.h"
#include "io/file/file.h"

namespace diskport {
namespace {

std::string clock_text(double seconds) {
  const auto whole = std::lround(std::min(seconds, 1e9));
  if (whole < 3600) return fmt::format("{}:{:02}", whole / 60, whole % 60);
  return fmt::format("{}:{:02}:{:02}", whole / 3600, whole / 60 % 60, whole % 60);
}

void draw(const std::string& text) { std::ignore = write(STDERR_FILENO, text.data(), text.size()); }

}  // namespace

Progress::Progress(std::string file_name, std::string activity, uint64_t total,
                   Clock::duration quiet_time)
    : file_name_(std::move(file_name)),
      activity_(std::move(activity)),
      total_(total),
      is_terminal_(isatty(STDERR_FILENO) != 0),
      next_show_(start_ + quiet_time) {}

Progress::~Progress() { clear_bar(); }

void Progress::advance_to(uint64_t position) {
  reached_ = std::clamp(position, reached_, total_);
  if (const Clock::time_point now = Clock::now(); now >= next_show_) show(now);
}

void Progress::show(Clock::time_point now) {
  using namespace std::chrono_literals;
  constexpr size_t kBarWidth = 30;
  next_show_ = now + (is_terminal_ ? 100ms : 5s);
  const bool is_first = !std::exchange(has_shown_, true);
  const bool has_total = total_ != File::kUnknownSize;
  if (is_first)
    log::info("{}: {}{}", file_name_, activity_, has_total ? " " + human_size(total_) : "");

  const double elapsed = std::chrono::duration<double>(now - start_).count();
  std::string bar;
  std::string figures = fmt::format("{} read, in {}", human_size(reached_), clock_text(elapsed));
  if (has_total) {
    const double done =
        static_cast<double>(reached_) / static_cast<double>(std::max<uint64_t>(total_, 1));
    bar = fmt::format("[{:.<{}}] ", std::string(static_cast<size_t>(done * kBarWidth), '#'),
                      kBarWidth);
    figures = fmt::format("{:.0f}%, {} left", 100 * done,
                          reached_ == 0 ? "-:--" : clock_text((elapsed / done) - elapsed));
  }
  if (is_terminal_) {
    draw(fmt::format("\r{}{}\x1b[K", bar, figures));
  } else if (!is_first) {
    log::info("{}: {}: {}", file_name_, activity_, figures);
  }
}

void Progress::clear_bar() {
  if (std::exchange(has_shown_, false) && is_terminal_) draw("\r\x1b[K");
}

void Progress::finish() {
  if (!has_shown_) return;
  clear_bar();
  log::info("{}: {}: 100%, in {:.1f} s", file_name_, activity_,
            std::chrono::duration<double>(Clock::now() - start_).count());
}

}  // namespace diskport
