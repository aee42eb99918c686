#pragma once

#include <boost/system/error_code.hpp>
#include <coroutine>

namespace diskport {

struct AsioResult {
  boost::system::error_code error;
  size_t value = 0;  // a number of bytes, or a signal
};

// Awaits one Asio operation. `start` is called with a completion handler, and starts the operation.
template <typename Start>
class AsioAwaiter : public std::suspend_always {
 public:
  explicit AsioAwaiter(Start start) : start_(start) {}

  void await_suspend(std::coroutine_handle<> task) {
    start_([this, task](const boost::system::error_code& error, size_t value = 0) {
      result_ = {error, value};
      task.resume();
    });
  }
  AsioResult await_resume() const { return result_; }

 private:
  Start start_;
  AsioResult result_;
};

}  // namespace diskport
