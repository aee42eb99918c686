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

bool SpillFile::has_block(uint64_t start) const {
  const std::lock_guard lock(mutex_);
  return starts_.contains(start);
}

// Each block is at its own offset, and its zeros stay holes.
Task<> SpillFile::write(uint64_t start, ConstBytes block, uint64_t total) {
  constexpr uint64_t kPieceSize = 1 * kMiB;
  const auto guard = co_await writing_.lock();
  co_await run_blocking([&] {
    require_room_to_spill(block.size());
    if (!file_) file_ = make_scratch_file();
  });
  if (file_->size() < total) co_await file_->resize(total, AllocationMode::kSparse);
  for (uint64_t done = 0; done < block.size(); done += kPieceSize) {
    const ConstBytes piece = block.subspan(done, std::min(kPieceSize, block.size() - done));
    if (is_all_zero(piece)) continue;
    size_ += piece.size();
    bytes_spilled += piece.size();
    co_await file_->write(HostOffset(start + done), piece);
  }
}

Task<bool> SpillFile::store(uint64_t start, ConstBytes block, uint64_t total) {
  try {
    co_await write(start, block, total);
  } catch (const Error& error) {
    if (has_room_.exchange(false)) {
      log::warning(
          "{}, so compressed data may be decoded many times; raise the cache's size, or {}",
          error.message().without_remedy().text(), Remedy::kOtherScratchDirectory);
    }
    co_return false;
  }
  const std::lock_guard lock(mutex_);
  starts_.insert(start);
  co_return true;
}

}  // namespace diskport
