#include "io/stream/zstd_restart.h"

namespace diskport::zstd {

void JobRestarter::add_output(ConstBytes decoded) {
  XXH64_update(&output_.hash, decoded.data(), decoded.size());
  output_.size += decoded.size();
}

bool JobRestarter::confirms(const FrameHeader& frame, uint32_t checksum) const {
  return (frame.content_size == 0 || frame.content_size == output_.size) &&
         static_cast<uint32_t>(XXH64_digest(&output_.hash)) == checksum;
}

void JobRestarter::restart(Context& context, ConstBytes history) {
  if (!previous_) previous_.reset(allocated(ZSTD_createDCtx()));
  context.swap(previous_);
  history_.swap(previous_history_);
  history_.assign(history.begin(), history.end());
  enter_frame(*context, history_);
  output_at_restart_ = output_;
  ++restarts_;
}

void JobRestarter::undo_restart(Context& context) {
  context.swap(previous_);
  history_.swap(previous_history_);
  output_ = output_at_restart_;
  --restarts_;
}

}  // namespace diskport::zstd
