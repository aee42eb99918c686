#pragma once

#include <deque>

#include "io/async/condition.h"
#include "server/nbd/reply.h"
#include "server/net/transport.h"

namespace diskport::nbd {

// Sends a connection's replies, as many in one system call as have become ready.
class ReplyQueue {
 public:
  struct Sent : std::suspend_always {
    Sent(ReplyQueue& on, const Reply& of) : queue(&on), reply(&of) {}
    void await_suspend(std::coroutine_handle<> task) const { queue->push(*reply, task); }
    ReplyQueue* queue;
    const Reply* reply;
  };

  explicit ReplyQueue(Transport& transport) : transport_(transport) {}

  // Sends until close(). If sending fails it drops the replies still to come, and throws at the
  // end.
  Task<> run();
  // No reply is queued, and none follows.
  void close();

  // Resumes once the reply has been sent or dropped.
  Sent send(const Reply& reply) { return {*this, reply}; }
  bool has_failed() const { return failure_ != nullptr; }
  // Queued since run() last looked.
  uint64_t fresh_bytes() const { return fresh_bytes_; }
  // Whether the client is so far behind that more replies would only lie in memory and go cold.
  // A client may count on 16 requests being taken before it reads, as with qemu-nbd.
  bool is_backed_up() const { return items_.size() >= 16 && queued_bytes_ >= kMiB; }

 private:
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
  uint64_t fresh_bytes_ = 0;
  uint64_t queued_bytes_ = 0;
  std::exception_ptr failure_;
  bool is_closed_ = false;
};

}  // namespace diskport::nbd
