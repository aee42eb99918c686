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

Progress::Style& progress_style() {
  static Progress::Style style;
  return style;
}

}  // namespace

void Progress::set_style(Style style) { progress_style() = std::move(style); }

Progress::Progress(std::string file_name, std::string activity, uint64_t total,
                   Clock::duration quiet_time)
    : file_name_(std::move(file_name)),
      activity_(std::move(activity)),
      total_(total),
      is_terminal_(isatty(STDERR_FILENO) != 0 && !progress_style().reporter),
      next_show_(progress_style().shows_short_jobs ? start_ : start_ + quiet_time) {}

Progress::~Progress() { clear_bar(); }

void Progress::advance_to(uint64_t position) {
  reached_ = std::clamp(position, reached_, total_);
  if (const Clock::time_point now = Clock::now(); now >= next_show_) show(now);
}

void Progress::show(Clock::time_point now) {
  using namespace std::chrono_literals;
  constexpr size_t kBarWidth = 30;
  const Style& style = progress_style();
  const std::chrono::milliseconds between_lines = style.shows_short_jobs ? 500ms : 5s;
  next_show_ = now + (is_terminal_ ? 100ms : between_lines);
  const bool is_first = !std::exchange(has_shown_, true);
  if (style.reporter)
    return style.reporter({file_name_, activity_, reached_, total_, seconds(), false});
  const bool has_total = total_ != File::kUnknownSize;
  if (is_first)
    log::info("{}: {}{}", file_name_, activity_, has_total ? " " + human_size(total_) : "");

  const double elapsed = seconds();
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
  const uint64_t done = total_ != File::kUnknownSize ? total_ : reached_;
  if (const auto& reporter = progress_style().reporter)
    return reporter({file_name_, activity_, done, done, seconds(), true});
  log::info("{}: {}: 100%, in {:.1f} s", file_name_, activity_, seconds());
}

}  // namespace diskport
