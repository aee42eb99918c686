#include <fcntl.h>
#include <unistd.h>

#include <cerrno>

#include "io/async/io_engine.h"
#include "io/async/offload.h"

namespace diskport {
namespace {

class ThreadEngine final : public IoEngine {
 public:
  explicit ThreadEngine(WorkerPool& pool) : pool_(pool) {}

  Task<int64_t> read(int fd, Bytes into, uint64_t offset) override {
    return call([=] { return ::pread(fd, into.data(), into.size(), static_cast<off_t>(offset)); });
  }

  Task<int64_t> write(int fd, ConstBytes data, uint64_t offset) override {
    return call([=] { return ::pwrite(fd, data.data(), data.size(), static_cast<off_t>(offset)); });
  }

  Task<int64_t> fdatasync(int fd) override {
    return call([=] { return ::fdatasync(fd); });
  }

  Task<int64_t> fallocate(int fd, int mode, uint64_t offset, uint64_t length) override {
    return call([=] {
      return ::fallocate(fd, mode, static_cast<off_t>(offset), static_cast<off_t>(length));
    });
  }

  void poll() override {}

 private:
  template <typename SystemCall>
  Task<int64_t> call(SystemCall system_call) {
    return offload(pool_, [system_call]() -> int64_t {
      const int64_t result = system_call();
      return result < 0 ? -errno : result;
    });
  }

  WorkerPool& pool_;
};

}  // namespace

std::unique_ptr<IoEngine> make_thread_engine(WorkerPool& pool) {
  return std::make_unique<ThreadEngine>(pool);
}

}  // namespace diskport
