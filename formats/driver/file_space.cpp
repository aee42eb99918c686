#include "formats/driver/file_space.h"

#include <algorithm>

namespace diskport {

FileSpace::FileSpace(File& file, uint64_t cluster_size, AllocationMode allocation_mode,
                     Journal* journal)
    : file_(file),
      cluster_size_(cluster_size),
      allocation_mode_(allocation_mode),
      journal_(journal),
      clean_end_(align_up(file.size(), cluster_size)) {
  set_used_end(clean_end_);
}

void FileSpace::set_used_end(uint64_t end) {
  used_end_ = end;
  if (journal_ != nullptr) journal_->note_used_end(HostOffset(end));
}

void FileSpace::resume(HostOffset used_end) {
  has_grown_ = file_.is_resizable() && used_end.value() < file_.size();
  if (has_grown_) set_used_end(align_up(used_end.value(), cluster_size_));
}

Task<> FileSpace::grow_to(HostOffset offset) {
  constexpr uint64_t kMaxAhead = 64 * kMiB;
  const uint64_t end = offset.value();
  if (end <= file_.size()) co_return;
  has_grown_ = file_.is_resizable();
  // The extra space is in proportion to the growth so far, so that a few writes waste little.
  const uint64_t grown = end - std::min(end, clean_end_);
  const uint64_t ahead = align_down(std::min(grown / 8, kMaxAhead), cluster_size_);
  std::exception_ptr failure = co_await failure_of(file_.resize(end + ahead, allocation_mode_));
  // A nearly full file system may still have room for the clusters alone.
  if (failure && ahead != 0) failure = co_await failure_of(file_.resize(end, allocation_mode_));
  if (failure) std::rethrow_exception(failure);
}

Task<bool> FileSpace::claim(HostRange clusters) {
  co_await grow_to(clusters.end());
  const bool is_zeroed = is_untouched(clusters.offset);
  if (clusters.end().value() > used_end_) set_used_end(clusters.end().value());
  co_return is_zeroed;
}

Task<> FileSpace::truncate_unused() {
  if (!has_grown_) co_return;
  co_await file_.resize(used_end_, AllocationMode::kSparse);
  clean_end_ = used_end_;
  has_grown_ = false;
}

}  // namespace diskport
