#include "io/stream/verified_stream.h"

#include "io/async/offload.h"
#include "io/base/error.h"

namespace diskport {

Task<VerifiedStream::Step> VerifiedStream::decode_step() {
  return offload(thread_, [this, &runtime = Scheduler::current().runtime()] {
    Step step;
    step.segment = Scheduler(runtime).run(decoder_->next());
    step.damage = decoder_->damage().cause;
    return step;
  });
}

Task<> VerifiedStream::take_step() {
  // Two segments are queued behind the awaited one, so that the decoder never waits for the event
  // loop. The first is decoded alone, since a reader may want only the header.
  constexpr size_t kStepsAhead = 2;
  const size_t depth = current_.segment ? kStepsAhead + 1 : 1;
  current_.segment.reset();
  while (pending_.size() < depth) pending_.emplace_back(decode_step()).start();
  Task<Step> oldest = std::move(pending_.front());
  pending_.pop_front();
  current_ = co_await oldest;
}

void VerifiedStream::require_no_damage() const {
  if (!current_.damage.empty()) fail_as<Damage>("{}: damaged: {}", name(), current_.damage);
}

Task<size_t> VerifiedStream::read_next(Bytes into) {
  if (unread_.empty()) {
    require_no_damage();
    co_await take_step();
    if (!current_.segment || current_.segment->kind == Segment::kLost) {
      require_no_damage();
      DISKPORT_ASSERT(!current_.segment);
      co_return 0;
    }
    unread_ = current_.segment->bytes();
  }
  const size_t length = std::min(into.size(), unread_.size());
  copy_bytes(unread_.first(length), into);
  unread_ = unread_.subspan(length);
  co_return length;
}

Task<> VerifiedStream::close() {
  for (Step ignored; !pending_.empty(); pending_.pop_front())
    co_await failure_of(assign(ignored, std::move(pending_.front())));
}

}  // namespace diskport
