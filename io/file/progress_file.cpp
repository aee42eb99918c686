#include "io/file/progress_file.h"

#include <unistd.h>

#include <cmath>
#include <tuple>

#include "io/async/runtime.h"
#include "io/async/scheduler.h"
#include "io/base/error.h"
#include "io/base/log.h"
#include "io/base/text.h"

namespace diskport {
namespace {

std::string clock_text(double seconds) {
  const auto whole = std::lround(std::min(seconds, 1e9));
  if (whole < 3600) return fmt::format("{}:{:02}", whole / 60, whole % 60);
  return fmt::format("{}:{:02}:{:02}", whole / 3600, whole / 60 % 60, whole % 60);
}

void draw(const std::string& text) { std::ignore = write(STDERR_FILENO, text.data(), text.size()); }

}  // namespace

ProgressFile::ProgressFile(std::shared_ptr<File> inner, std::string activity,
                           Clock::duration quiet_time)
    : ForwardingFile(std::move(inner)),
      activity_(std::move(activity)),
      is_terminal_(isatty(STDERR_FILENO) != 0),
      next_show_(start_ + quiet_time) {}

ProgressFile::~ProgressFile() { clear_bar(); }

Task<size_t> ProgressFile::read_some(HostOffset offset, Bytes into) {
  if (Scheduler::current().runtime().is_stopping)
    fail(ECANCELED, "{}: the server is stopping", name());
  reached_ = std::min(size(), std::max(reached_, offset.value()));
  if (const Clock::time_point now = Clock::now(); now >= next_show_) show(now);
  return inner().read_some(offset, into);
}

void ProgressFile::show(Clock::time_point now) {
  using namespace std::chrono_literals;
  constexpr size_t kBarWidth = 30;
  next_show_ = now + (is_terminal_ ? 100ms : 5s);
  const bool is_first = !std::exchange(has_shown_, true);
  if (is_first) log::info("{}: {} {}", name(), activity_, human_size(size()));

  const double done =
      static_cast<double>(reached_) / static_cast<double>(std::max<uint64_t>(size(), 1));
  const double elapsed = std::chrono::duration<double>(now - start_).count();
  const std::string figures =
      fmt::format("{:.0f}%, {} left", 100 * done,
                  reached_ == 0 ? "-:--" : clock_text((elapsed / done) - elapsed));
  if (is_terminal_) {
    const auto filled = static_cast<size_t>(done * kBarWidth);
    draw(fmt::format("\r[{}{}] {}\x1b[K", std::string(filled, '#'),
                     std::string(kBarWidth - filled, '.'), figures));
  } else if (!is_first) {
    log::info("{}: {}: {}", name(), activity_, figures);
  }
}

void ProgressFile::clear_bar() {
  if (std::exchange(has_shown_, false) && is_terminal_) draw("\r\x1b[K");
}

void ProgressFile::finish() {
  if (!has_shown_) return;
  clear_bar();
  log::info("{}: {}: 100%, in {:.1f} s", name(), activity_,
            std::chrono::duration<double>(Clock::now() - start_).count());
}

}  // namespace diskport
