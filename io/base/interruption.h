// Ending on a signal without a message, and without leaving anything behind.
#pragma once

#include <exception>
#include <functional>
#include <list>

namespace diskport {

// A command that handles signals itself throws this once it has wound down. The process should then
// call die_of().
struct Interrupted : std::exception {
  explicit Interrupted(int number) : signal(number) {}

  int signal;
};

// Ends the process as the signal would have, so that a shell script that runs it stops too.
[[noreturn]] void die_of(int signal);

// Makes SIGHUP, SIGINT and SIGTERM run each InterruptCleanup before they end the process.
// REQUIRES: no other thread has been started.
void clean_up_on_interrupt();

// Undoes that in a child process, which has not got the thread that waits for the signals.
void forget_interrupt_cleanups();

// Never returns once such a signal has come. Call it before reporting a failure that a cleanup may
// have caused.
void halt_if_interrupted();

// An action for the case that the process is interrupted while this object exists. It runs on
// another thread, while the rest of the program goes on. The newest action runs first.
class InterruptCleanup {
 public:
  explicit InterruptCleanup(std::function<void()> action);
  InterruptCleanup(const InterruptCleanup&) = delete;
  InterruptCleanup& operator=(const InterruptCleanup&) = delete;
  ~InterruptCleanup();

 private:
  std::list<std::function<void()>>::iterator entry_;
};

}  // namespace diskport
