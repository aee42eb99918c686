#include <liburing.h>

#include <array>
#include <boost/container/static_vector.hpp>
#include <deque>

#include "io/async/cached_read.h"
#include "io/async/io_engine.h"
#include "io/base/error.h"

namespace diskport {
namespace {

constexpr unsigned kRingDepth = 256;
// The kernel's default is four workers for each core, and one hung device could occupy them all.
constexpr unsigned kMaxKernelWorkers = 1024;
// The result of a call for which the kernel could not start a worker, for example because of a
// limit on tasks. Such a call is repeated on the thread engine.
constexpr int64_t kNotStarted = -ECANCELED;
// Fewer cached reads than the minimum are quicker by themselves. The maximum bounds the I/O that
// their misses can start before ReadBacklog has counted any of it.
constexpr size_t kMinBatch = 4;
constexpr size_t kMaxBatch = 32;

class UringEngine final : public IoEngine {
 public:
  UringEngine(int wake_fd, WorkerPool& pool) : fallback_(make_thread_engine(pool)) {
    // From Linux 5.19 on, a completion need not interrupt a loop that is busy anyway.
    int setup = io_uring_queue_init(kRingDepth, &ring_, IORING_SETUP_COOP_TASKRUN);
    if (setup == -EINVAL) setup = io_uring_queue_init(kRingDepth, &ring_, 0);
    if (setup < 0) fail_system(-setup, "io_uring is not available");
    // This feature came with Linux 5.6, as did the last of the operations used here.
    const bool recent = (ring_.features & IORING_FEAT_RW_CUR_POS) != 0;
    if (const int result = recent ? io_uring_register_eventfd(&ring_, wake_fd) : -ENOSYS;
        result < 0) {
      io_uring_queue_exit(&ring_);
      fail_system(-result, "io_uring is not usable");
    }
    std::array<unsigned, 2> for_files_and_sockets{kMaxKernelWorkers, 0};
    io_uring_register_iowq_max_workers(&ring_, for_files_and_sockets.data());  // from Linux 5.15 on
  }
  UringEngine(const UringEngine&) = delete;
  UringEngine& operator=(const UringEngine&) = delete;
  ~UringEngine() override { io_uring_queue_exit(&ring_); }

  Task<int64_t> read(int fd, Bytes into, uint64_t offset) override {
    Call call(*this);
    io_uring_prep_read(&call.entry, fd, into.data(), clamped(into.size()), offset);
    int64_t result = co_await call;
    if (result == kNotStarted) result = co_await fallback_->read(fd, into, offset);
    co_return result;
  }

  Task<int64_t> write(int fd, ConstBytes data, uint64_t offset) override {
    Call call(*this);
    io_uring_prep_write(&call.entry, fd, data.data(), clamped(data.size()), offset);
    int64_t result = co_await call;
    if (result == kNotStarted) result = co_await fallback_->write(fd, data, offset);
    co_return result;
  }

  Task<int64_t> fdatasync(int fd) override {
    Call call(*this);
    io_uring_prep_fsync(&call.entry, fd, IORING_FSYNC_DATASYNC);
    int64_t result = co_await call;
    if (result == kNotStarted) result = co_await fallback_->fdatasync(fd);
    co_return result;
  }

  Task<int64_t> fallocate(int fd, int mode, uint64_t offset, uint64_t length) override {
    Call call(*this);
    io_uring_prep_fallocate(&call.entry, fd, mode, static_cast<off_t>(offset),
                            static_cast<off_t>(length));
    int64_t result = co_await call;
    if (result == kNotStarted) result = co_await fallback_->fallocate(fd, mode, offset, length);
    co_return result;
  }

  bool try_batch(CachedRead& read) override {
    if (batch_.size() == kMaxBatch) return false;
    batch_.push_back(&read);
    return true;
  }

  void poll() override {
    start_batch();
    submit();
    reap();
  }

 private:
  struct Call : PendingCall {
    explicit Call(UringEngine& owner) : engine(&owner) {}
    void await_suspend(std::coroutine_handle<> task) {
      waiter = Waiter(task);
      engine->queued_.push_back(this);
    }

    UringEngine* engine;
    io_uring_sqe entry{};
  };

  // An entry's length has 32 bits. A longer transfer comes back short, and the caller continues.
  static unsigned clamped(size_t length) { return static_cast<unsigned>(std::min(length, kGiB)); }

  void start_batch() {
    const bool uses_ring =
        batch_.size() >= kMinBatch && batch_.size() <= io_uring_sq_space_left(&ring_);
    for (CachedRead* read : batch_) {
      if (uses_ring) {
        io_uring_sqe* entry = io_uring_get_sqe(&ring_);
        io_uring_prep_read(entry, read->fd, read->into.data(), clamped(read->into.size()),
                           read->offset);
        entry->rw_flags = RWF_NOWAIT;
        io_uring_sqe_set_data(entry, static_cast<PendingCall*>(read));
      } else {
        read->run_alone();
        read->waiter.wake();
      }
    }
    batch_.clear();
  }

  // The number of calls in flight is not limited, because calls to a hung device would use up any
  // limit and block all others.
  void submit() {
    while (!queued_.empty() || io_uring_sq_ready(&ring_) != 0) {
      for (; !queued_.empty() && io_uring_sq_space_left(&ring_) != 0; queued_.pop_front()) {
        io_uring_sqe* entry = io_uring_get_sqe(&ring_);
        *entry = queued_.front()->entry;
        io_uring_sqe_set_data(entry, static_cast<PendingCall*>(queued_.front()));
      }
      // If the kernel is short of memory, the entries stay in the ring for the next poll().
      if (io_uring_submit(&ring_) <= 0) return Scheduler::current().wake();
    }
  }

  // If the completion ring overflows, the kernel keeps the rest, and peeking fetches them.
  void reap() {
    io_uring_cqe* completion = nullptr;
    while ((io_uring_cq_ready(&ring_) != 0 || io_uring_cq_has_overflow(&ring_)) &&
           io_uring_peek_cqe(&ring_, &completion) == 0) {
      auto* call = static_cast<PendingCall*>(io_uring_cqe_get_data(completion));
      call->result = completion->res;
      call->waiter.wake();
      io_uring_cqe_seen(&ring_, completion);
    }
  }

  const std::unique_ptr<IoEngine> fallback_;
  io_uring ring_{};
  std::deque<Call*> queued_;
  boost::container::static_vector<CachedRead*, kMaxBatch> batch_;
};

}  // namespace

std::unique_ptr<IoEngine> make_uring_engine(int wake_fd, WorkerPool& pool) {
  return std::make_unique<UringEngine>(wake_fd, pool);
}

}  // namespace diskport
