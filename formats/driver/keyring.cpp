#include "formats/driver/keyring.h"

#include <poll.h>
#include <termios.h>
#include <unistd.h>

#include <algorithm>

#include "io/async/runtime.h"
#include "io/base/error.h"
#include "io/base/interruption.h"
#include "io/base/text.h"

namespace diskport {
namespace {

ConstBytes without_line_end(ConstBytes line) {
  if (!as_text(line).ends_with('\n')) return line;
  return line.first(line.size() - (as_text(line).ends_with("\r\n") ? 2 : 1));
}

Secret ask(const std::string& question) {
  constexpr int kStopPollMilliseconds = 100;
  termios normal{};
  tcgetattr(STDIN_FILENO, &normal);
  termios silent = normal;
  silent.c_lflag = (silent.c_lflag & ~tcflag_t{ECHO}) | ECHONL;
  const auto restore_echo = [&] { tcsetattr(STDIN_FILENO, TCSANOW, &normal); };
  const InterruptCleanup cleanup(restore_echo);
  tcsetattr(STDIN_FILENO, TCSANOW, &silent);
  fmt::print(stderr, "{}: ", printable(question));
  const std::atomic<bool>& is_stopping = Scheduler::current().runtime().is_stopping;
  for (pollfd typed{.fd = STDIN_FILENO, .events = POLLIN, .revents = 0};
       !is_stopping && poll(&typed, 1, kStopPollMilliseconds) <= 0;) {
  }
  restore_echo();
  if (is_stopping) fail(ECANCELED, "no passphrase was given");
  const Secret line = read_secret_line(STDIN_FILENO, "the terminal");
  return Secret(without_line_end(line.bytes()));
}

}  // namespace

// Editors add a line end to a file, and some add a byte-order mark. So each file gives up to three
// candidates, the likeliest first: without both, without the line end, and exactly as stored.
void Keyring::load_given() {
  forbid_core_files();
  if (!known_->empty()) return;
  for (const auto& secret : options_.secrets) known_->emplace_back(secret->bytes());
  for (const std::filesystem::path& path : options_.files) {
    Secret exact = read_secret_file(path);
    if (exact.size() == 0)
      fail(ENOKEY, "{}: it is empty; a pipe can give its passphrase only once", path.native());
    const ConstBytes line = without_line_end(exact.bytes());
    if (as_text(line).starts_with(kByteOrderMark))
      known_->emplace_back(line.subspan(kByteOrderMark.size()));
    if (line.size() != exact.size()) known_->emplace_back(line);
    known_->push_back(std::move(exact));
  }
}

void Keyring::require_terminal(const std::string& image_name) const {
  if (options_.may_prompt && isatty(STDIN_FILENO) != 0) return;
  fail(ENOKEY, "{}: it is encrypted; {}", image_name, Remedy::kPassphrase);
}

void Keyring::unlock(const std::string& image_name, const Attempt& attempt,
                     std::string_view if_wrong) {
  load_given();
  const auto is_accepted = [&](Secret& known) {
    if (!attempt(known.bytes())) return false;
    std::swap(known, known_->front());
    return true;
  };
  if (std::ranges::any_of(*known_, is_accepted)) return;
  if (given_count() == 0) {
    require_terminal(image_name);
    if (is_accepted(known_->emplace_back(ask("Passphrase for " + image_name)))) return;
  }
  fail(EKEYREJECTED, "{}: wrong passphrase: {}{}", image_name, if_wrong,
       options_.files.empty() ? "" : "; the file must hold it alone, as UTF-8 on one line");
}

Secret Keyring::unverifiable(const std::string& image_name) {
  if (given_count() > 1) {
    fail(EINVAL,
         "{}: it cannot tell a wrong passphrase from the right one, so give it one file, or none "
         "to be asked",
         image_name);
  }
  load_given();
  if (given_count() != 0) return Secret(ConstBytes(known_->front().bytes()));
  require_terminal(image_name);
  return ask("Passphrase for " + image_name);
}

Secret Keyring::choose(const std::string& image_name) {
  load_given();
  if (known_->empty()) {
    require_terminal(image_name);
    known_->push_back(ask("New passphrase for " + image_name));
    if (!std::ranges::equal(ask("Once more").bytes(), known_->front().bytes())) {
      fail(EINVAL, "{}: the two passphrases differ", image_name);
    }
  }
  if (known_->front().size() == 0) fail(EINVAL, "{}: the passphrase is empty", image_name);
  return Secret(ConstBytes(known_->front().bytes()));
}

}  // namespace diskport
