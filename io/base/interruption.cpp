#include "io/base/interruption.h"

#include <unistd.h>

#include <array>
#include <csignal>
#include <memory>
#include <mutex>
#include <thread>
#include <tuple>

namespace diskport {
namespace {

struct Cleanups {
  std::mutex mutex;
  std::list<std::function<void()>> actions;
};

// This is never destroyed, because a signal may arrive while the process exits.
Cleanups& cleanups() {
  static Cleanups& all = *new Cleanups;
  return all;
}

constexpr std::array kInterrupts{SIGHUP, SIGINT, SIGTERM};

}  // namespace

void die_of(int signal) {
  // As in a shell, the exit code after a signal is this plus the signal's number.
  constexpr int kSignalExitBase = 128;
  sigset_t only;
  sigemptyset(&only);
  sigaddset(&only, signal);
  std::ignore = std::signal(signal, SIG_DFL);
  pthread_sigmask(SIG_UNBLOCK, &only, nullptr);
  std::ignore = std::raise(signal);
  // The first process of a container ignores signals that it has no handler for.
  _exit(kSignalExitBase + signal);
}

void clean_up_on_interrupt() {
  sigset_t signals;
  sigemptyset(&signals);
  for (const int signal : kInterrupts) {
    // A signal that nohup or a shell has set to be ignored must stay so.
    struct sigaction inherited{};
    sigaction(signal, nullptr, &inherited);
    if (inherited.sa_handler != SIG_IGN) sigaddset(&signals, signal);
  }
  pthread_sigmask(SIG_BLOCK, &signals, nullptr);
  std::thread([signals] {
    int signal = 0;
    sigwait(&signals, &signal);
    const std::lock_guard lock(cleanups().mutex);
    for (const auto& action : cleanups().actions) action();
    die_of(signal);
  }).detach();
}

void forget_interrupt_cleanups() {
  // The parent's thread may have held the mutex at the fork.
  std::construct_at(&cleanups());
  sigset_t signals;
  sigemptyset(&signals);
  for (const int signal : kInterrupts) sigaddset(&signals, signal);
  pthread_sigmask(SIG_UNBLOCK, &signals, nullptr);
}

void halt_if_interrupted() { const std::lock_guard lock(cleanups().mutex); }

InterruptCleanup::InterruptCleanup(std::function<void()> action) {
  const std::lock_guard lock(cleanups().mutex);
  entry_ = cleanups().actions.insert(cleanups().actions.begin(), std::move(action));
}

InterruptCleanup::~InterruptCleanup() {
  const std::lock_guard lock(cleanups().mutex);
  cleanups().actions.erase(entry_);
}

}  // namespace diskport
