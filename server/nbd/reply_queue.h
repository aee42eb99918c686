#pragma once

#include <deque>

#include "io/async/condition.h"
#include "server/nbd/reply.h"
#include "server/net/transport.h"

namespace diskport::nbd {

// Sends a connection's replies, batching those that are ready into one system call.
class ReplyQueue {
 public:
  struct Sent : std::suspend_always {
    Sent(ReplyQueue& on, const Reply& of) : queue(&on), reply(&of) {}
    void await_suspend(std::coroutine_handle<> task) const { queue->push(*reply, task); }
    ReplyQueue* queue;
    const Reply* reply;
  };

  explicit ReplyQueue(Transport& transport) : transport_(transport) {}

  // Sends replies until close() is called. After a send has failed, it drops all further replies,
  // and throws that failure when it ends.
  Task<> run();
  // Makes run() end.
  // REQUIRES: no reply is queued, and send() is not called afterwards.
  void close();

  // Resumes once the reply has been sent or dropped.
  Sent send(const Reply& reply) { return {*this, reply}; }
  bool has_failed() const { return failure_ != nullptr; }
  // Returns whether a reply has been queued since run() last started a batch or went idle.
  bool has_fresh_replies() const { return has_fresh_replies_; }
  // Returns whether the client is so far behind that further replies would only wait in memory and
  // fall out of the CPU's cache.
  bool is_backed_up() const {
    return items_.size() >= kBacklogReplies && queued_bytes_ >= kBacklogBytes;
  }

 private:
  // qemu-nbd accepts 16 requests before the client reads a reply, and clients may rely on that.
  static constexpr size_t kBacklogReplies = 16;
  static constexpr uint64_t kBacklogBytes = kMiB;

  struct Item {
    const Reply* reply;
    Waiter sender;
  };

  void push(const Reply& reply, std::coroutine_handle<> task);
  Task<> send_batch_or_abort(size_t count);
  Task<> send_batch(size_t count);
  size_t next_batch_size() const;

  Transport& transport_;
  std::deque<Item> items_;
  std::vector<iovec> iovecs_;
  Condition has_work_;
  uint64_t queued_bytes_ = 0;
  std::exception_ptr failure_;
  bool has_fresh_replies_ = false;
  bool is_closed_ = false;
};

}  // namespace diskport::nbd
