#include "io/async/memory_gate.h"

namespace diskport {

bool MemoryGate::Turn::await_suspend(std::coroutine_handle<> task) {
  const std::lock_guard lock(gate_.mutex_);
  if (gate_.waiting_.empty() && gate_.try_admit(*this)) return false;
  waiter_ = Waiter(task);
  gate_.waiting_.push_back(this);
  return true;
}

MemoryGate::Turn::~Turn() {
  const std::lock_guard lock(gate_.mutex_);
  std::erase(gate_.counted_, this);
  gate_.admit_waiting();
}

bool MemoryGate::try_admit(Turn& turn) {
  uint64_t bytes = turn.bytes_;
  for (const Turn* other : counted_) bytes += other->bytes_;
  if (!counted_.empty() && bytes > limit_) return false;
  counted_.push_back(&turn);
  return true;
}

void MemoryGate::admit_waiting() {
  for (; !waiting_.empty() && try_admit(*waiting_.front()); waiting_.pop_front())
    waiting_.front()->waiter_.wake();
}

// Work that runs alone is slow by its nature, and letting more of it in would cost much memory.
void MemoryGate::tick() {
  constexpr unsigned kMaxTicks = 2;
  constexpr unsigned kMaxTicksAlone = 15;
  const std::lock_guard lock(mutex_);
  for (Turn* turn : counted_) ++turn->ticks_;
  std::erase_if(counted_, [&](const Turn* turn) {
    return turn->ticks_ >= (turn->bytes_ > limit_ ? kMaxTicksAlone : kMaxTicks);
  });
  admit_waiting();
}

}  // namespace diskport
