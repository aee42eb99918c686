#include "server/process/keeper.h"

#include <fcntl.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/wait.h>

#include <array>

#include "io/async/runtime.h"
#include "io/async/scheduler.h"
#include "io/base/error.h"
#include "io/base/log.h"
#include "server/daemon/privileges.h"
#include "server/process/keeper_channel.h"
#include "server/program/program.h"

namespace diskport {
namespace {

constexpr std::string_view kToSyslog = "syslog";
constexpr std::string_view kToStandardError = "stderr";
// A keeper that cannot start, or dies at once, is tried again only after this long.
constexpr std::chrono::seconds kKeeperRestartInterval{1};

// Each image's number must differ from those that earlier servers have left with systemd.
uint64_t first_image_number() {
  const auto uptime = std::chrono::steady_clock::now().time_since_epoch();
  return std::chrono::duration_cast<std::chrono::microseconds>(uptime).count();
}

// The keeper's own process. Its standard input is the socket.
void keep_until_server_ends() {
  // Each image has a thread, so that storage that hangs holds up no other. That thread makes the
  // system calls itself, which is much quicker than handing each of them over.
  Runtime runtime(Aio::kThreads, 16 * kMiB, /*compute_threads=*/0, /*threads_for_each_storage=*/0);
  std::map<uint64_t, std::vector<UniqueFd>> images;
  WorkerPool threads(Runtime::kBlockingThreads);
  const auto let_go = [&](uint64_t number) {
    const auto image = std::make_shared<std::vector<UniqueFd>>(std::move(images[number]));
    images.erase(number);
    threads.submit([&runtime, image, number] {
      const Scheduler scheduler(runtime);
      if (!image->empty()) recover_image(std::move(*image));
      send_keeper_message(STDIN_FILENO, number);
    });
  };
  send_keeper_message(STDIN_FILENO, 0);
  while (std::optional<KeeperMessage> message = receive_keeper_message(STDIN_FILENO)) {
    if (message->descriptors.empty()) {
      let_go(message->number);
    } else {
      images[message->number] = std::move(message->descriptors);
    }
  }
  while (!images.empty()) let_go(images.begin()->first);
}

}  // namespace

std::optional<int> run_if_keeper(std::span<const char* const> words) {
  if (words.size() < 2 || words[0] != kKeeperName) return std::nullopt;
  prctl(PR_SET_NAME, words[0]);
  // It must hold nothing open that someone is waiting on.
  closefrom(STDERR_FILENO + 1);
  if (chdir("/") != 0) return 1;
  if (words[1] == kToSyslog) log::switch_to_syslog();
  if (words.size() > 2) drop_privileges(find_user(words[2]));
  keep_until_server_ends();
  return 0;
}

KeeperProcess::KeeperProcess(Options options, systemd::StoredDescriptors stored)
    : options_(std::move(options)),
      unrecovered_(std::move(stored)),
      next_number_(first_image_number()) {
  const std::lock_guard lock(mutex_);
  if (!unrecovered_.empty()) require_watcher();
}

void KeeperProcess::stop() {
  if (!watcher_.joinable()) return;
  {
    const std::lock_guard lock(mutex_);
    is_stopping_ = true;
    awaits_keeper_ = unrecovered_.empty();
    shutdown(socket_.get(), awaits_keeper_ ? SHUT_WR : SHUT_RDWR);
  }
  stopping_.notify_one();
  watcher_.join();
}

uint64_t KeeperProcess::keep(Journal& journal, Descriptors descriptors) {
  const std::lock_guard lock(mutex_);
  require_watcher();
  const uint64_t number = next_number_++;
  systemd::store_descriptors(number, descriptors);
  hand_over(number, images_[number] = {&journal, std::move(descriptors)});
  return number;
}

void KeeperProcess::release(uint64_t number) {
  const std::lock_guard lock(mutex_);
  const Image image = std::move(images_.extract(number).mapped());
  if (image.journal->needs_recovery()) {
    for (const int fd : image.descriptors)
      unrecovered_[number].emplace_back(fcntl(fd, F_DUPFD_CLOEXEC, 0));
  }
  if (!send_keeper_message(socket_.get(), number) && !unrecovered_.contains(number))
    systemd::forget_descriptors(number);
}

void KeeperProcess::hand_over(uint64_t number, const Image& image) {
  image.journal->set_kept(send_keeper_message(socket_.get(), number, image.descriptors));
}

void KeeperProcess::require_watcher() {
  if (watcher_.joinable()) return;
  if (!socket_) try_to_start();
  watcher_ = std::thread([this] { watch(); });
}

void KeeperProcess::try_to_start() {
  try {
    start();
  } catch (const Error& error) {
    if (std::exchange(has_warned_, true)) return;
    log::warning(
        "{}; until {} runs, each write that changes an image's tables waits for the storage",
        error.what(), kKeeperName);
    return;
  }
  has_warned_ = false;
  for (const auto& [number, image] : images_) hand_over(number, image);
  for (const auto& [number, files] : unrecovered_) {
    Descriptors descriptors;
    for (const UniqueFd& file : files) descriptors.push_back(file.get());
    if (!descriptors.empty()) send_keeper_message(socket_.get(), number, descriptors);
    send_keeper_message(socket_.get(), number);
  }
}

void KeeperProcess::start() {
  std::array<int, 2> ends{};
  if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends.data()) != 0)
    fail_system(errno, "cannot start {}", kKeeperName);
  UniqueFd ours(ends[0]);
  UniqueFd theirs(ends[1]);
  const UniqueFd nowhere(open("/dev/null", O_WRONLY | O_CLOEXEC));
  // This path leads to the running version, even if another has been installed since. The keeper
  // has to outlive the signals that stop a terminal's job, a service or the system.
  Program program{.words = {"/proc/self/exe",
                            std::string(options_.logs_to_syslog ? kToSyslog : kToStandardError)},
                  .name = std::string(kKeeperName),
                  .input = theirs.get(),
                  .output = nowhere.get(),
                  .errors = options_.logs_to_syslog ? nowhere.get() : STDERR_FILENO,
                  .has_own_session = true,
                  .blocks_signals = true};
  if (const auto& user = options_.user)
    program.words.push_back(user->name.empty() ? std::to_string(user->id) : user->name);
  id_ = program.start();
  theirs = UniqueFd();
  if (!receive_keeper_message(ours.get())) {
    waitpid(id_, nullptr, 0);
    fail(ECHILD, "{} has ended at its start", kKeeperName);
  }
  socket_ = std::move(ours);
}

void KeeperProcess::watch() {
  for (;;) {
    const auto next_start = std::chrono::steady_clock::now() + kKeeperRestartInterval;
    while (const std::optional<KeeperMessage> done = receive_keeper_message(socket_.get())) {
      systemd::forget_descriptors(done->number);
      std::unique_lock lock(mutex_);
      // Closing a file can block, so that comes after the unlocking.
      const auto recovered = unrecovered_.extract(done->number);
      lock.unlock();
    }
    std::unique_lock lock(mutex_);
    if (!awaits_keeper_) return;
    for (const auto& image : images_) image.second.journal->set_kept(false);
    if (socket_) {
      socket_ = UniqueFd();
      waitpid(id_, nullptr, 0);
      if (!is_stopping_) log::warning("{} has been killed; starting another", kKeeperName);
    }
    if (stopping_.wait_until(lock, next_start, [this] { return is_stopping_; })) return;
    try_to_start();
  }
}

}  // namespace diskport
