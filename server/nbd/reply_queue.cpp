#include "server/nbd/reply_queue.h"

#include "io/base/assert.h"
#include "io/base/error.h"

namespace diskport::nbd {

void ReplyQueue::push(const Reply& reply, std::coroutine_handle<> task) {
  DISKPORT_ASSERT(!is_closed_);
  items_.push_back({&reply, Waiter(task)});
  has_fresh_replies_ = true;
  queued_bytes_ += reply.size();
  has_work_.notify_all();
}

void ReplyQueue::close() {
  DISKPORT_ASSERT(items_.empty());
  is_closed_ = true;
  has_work_.notify_all();
}

// Returns how many replies to send next. Their memory is freed only when the whole batch has been
// sent, so batches are kept small.
size_t ReplyQueue::next_batch_size() const {
  constexpr uint64_t kBatchBytes = 256 * kKiB;
  size_t count = 0;
  for (uint64_t bytes = 0; count < items_.size() && bytes < kBatchBytes; ++count) {
    bytes += items_[count].reply->size();
  }
  return count;
}

Task<> ReplyQueue::run() {
  while (!is_closed_) {
    has_fresh_replies_ = false;
    if (items_.empty()) {
      co_await has_work_.wait();
      continue;
    }
    size_t count = next_batch_size();
    if (!failure_) failure_ = co_await failure_of(send_batch_or_abort(count));
    for (; count > 0; --count, items_.pop_front()) {
      queued_bytes_ -= items_.front().reply->size();
      items_.front().sender.wake();
    }
  }
  if (failure_) std::rethrow_exception(failure_);
}

// After a failure no more replies are sent, so the connection is aborted rather than leaving the
// client waiting. If the client has disconnected, it is not aborted, so that the writes which the
// client sent earlier can still be received.
Task<> ReplyQueue::send_batch_or_abort(size_t count) {
  try {
    co_await send_batch(count);
  } catch (const std::exception& failure) {
    const auto* error = dynamic_cast<const Error*>(&failure);
    if (error == nullptr || !is_ordinary_departure(error->code())) transport_.abort();
    throw;
  }
}

Task<> ReplyQueue::send_batch(size_t count) {
  iovecs_.clear();
  for (size_t item = 0; item < count; ++item) {
    const Reply& reply = *items_[item].reply;
    for (size_t index = 0; index < reply.fragment_count(); ++index) {
      const Reply::Fragment fragment = reply.fragment(index);
      if (fragment.pipe != nullptr) {
        co_await transport_.send(iovecs_, Transport::More::kYes);
        iovecs_.clear();
        DISKPORT_ASSERT(transport_.pipe_sender() != nullptr);
        co_await transport_.pipe_sender()->send_from(*fragment.pipe, fragment.length);
      } else if (fragment.length != 0) {
        iovecs_.push_back(as_iovec(fragment.bytes));
      }
    }
  }
  co_await transport_.send(iovecs_, Transport::More::kNo);
}

}  // namespace diskport::nbd
