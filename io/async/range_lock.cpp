#include "io/async/range_lock.h"

#include "io/base/assert.h"

namespace diskport {

bool RangeLock::must_wait(Claim& claim, std::coroutine_handle<> task) {
  const std::lock_guard lock(mutex_);
  DISKPORT_ASSERT(!claim.queued_);
  if (claim.mode_ == kExclusive) ++exclusive_claims_;
  if (exclusive_claims_ != 0) {
    for (const Claim& older : claims_) {
      if (older.conflicts_with(claim)) ++claim.blockers_;
    }
  }
  claims_.push_back(claim);
  claim.queued_ = true;
  if (claim.blockers_ == 0) return false;
  claim.waiter_ = Waiter(task);
  ++waiting_claims_;
  return true;
}

void RangeLock::release(Claim& claim) {
  const std::lock_guard lock(mutex_);
  DISKPORT_ASSERT(claim.blockers_ == 0);  // Only a claim that is held can be released.
  if (claim.mode_ == kExclusive) --exclusive_claims_;
  auto younger = claims_.erase(claims_.iterator_to(claim));
  for (; waiting_claims_ != 0 && younger != claims_.end(); ++younger) {
    if (younger->conflicts_with(claim) && --younger->blockers_ == 0) {
      --waiting_claims_;
      younger->waiter_.wake();
    }
  }
}

}  // namespace diskport
