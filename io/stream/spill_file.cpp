#include "io/stream/spill_file.h"

#include "io/async/offload.h"
#include "io/base/log.h"
#include "io/local/scratch_file.h"

namespace diskport {
namespace {

std::atomic<uint64_t> bytes_spilled = 0;

// Guests' writes need that space more, if they go to a temporary overlay.
void require_room_to_spill(uint64_t bytes) {
  std::error_code error;
  const uint64_t available = std::filesystem::space(scratch_directory(), error).available;
  if (error || bytes_spilled + bytes > (available + bytes_spilled) / 4)
    fail(ENOSPC, "{}: it has too little free space", scratch_directory().native());
}

}  // namespace

SpillFile::~SpillFile() { bytes_spilled -= size_; }

SpillFile::Place SpillFile::find(uint64_t start) const {
  const std::lock_guard lock(mutex_);
  const auto found = places_.find(start);
  return found != places_.end() ? found->second : nullptr;
}

void SpillFile::forget(uint64_t start) {
  const std::lock_guard lock(mutex_);
  if (const auto node = places_.extract(start)) spare_.push_back(node.mapped());
}

SpillFile::Place SpillFile::take_spare(uint64_t size) {
  const std::lock_guard lock(mutex_);
  const auto found = std::ranges::find_if(
      spare_, [&](const Place& place) { return place.use_count() == 1 && place->length >= size; });
  if (found == spare_.end()) return nullptr;
  Place place = std::move(*found);
  spare_.erase(found);
  return place;
}

// In a new place, the block's zeros stay holes.
Task<SpillFile::Place> SpillFile::write(ConstBytes block) {
  constexpr uint64_t kPieceSize = 1 * kMiB;
  const auto guard = co_await writing_.lock();
  Place place = take_spare(block.size());
  const bool is_new = place == nullptr;
  if (is_new) {
    const uint64_t length = Buffer::capacity_for(block.size());
    co_await run_blocking([&] {
      require_room_to_spill(length);
      if (!file_) file_ = make_scratch_file();
    });
    place = std::make_shared<const HostRange>(HostOffset(file_->size()), length);
    co_await file_->resize(place->end().value(), AllocationMode::kSparse);
    size_ += block.size();
    bytes_spilled += block.size();
  }
  for (uint64_t done = 0; done < block.size(); done += kPieceSize) {
    const ConstBytes piece = block.subspan(done, std::min(kPieceSize, block.size() - done));
    if (!is_new || !is_all_zero(piece)) co_await file_->write(place->offset + done, piece);
  }
  co_return place;
}

Task<bool> SpillFile::store(uint64_t start, ConstBytes block) {
  Place place;
  try {
    place = co_await write(block);
  } catch (const Error& error) {
    if (has_room_.exchange(false)) {
      log::warning(
          "{}, so compressed data may be decoded many times; raise the cache's size, or {}",
          error.message().without_remedy().text(), Remedy::kOtherScratchDirectory);
    }
    co_return false;
  }
  const std::lock_guard lock(mutex_);
  places_.emplace(start, std::move(place));
  co_return true;
}

}  // namespace diskport
