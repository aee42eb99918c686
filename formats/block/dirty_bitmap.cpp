#include "formats/block/dirty_bitmap.h"

#include <algorithm>

#include "io/base/assert.h"
#include "io/base/error.h"

namespace diskport {

std::shared_ptr<DirtyBitmap> DirtyBitmap::all_dirty() {
  auto bitmap = std::make_shared<DirtyBitmap>(0, kGiB);
  bitmap->is_all_dirty_ = true;
  return bitmap;
}

std::shared_ptr<const DirtyBitmap> DirtyBitmap::copy() const {
  auto bitmap = std::make_shared<DirtyBitmap>(disk_size_, granularity_);
  const std::lock_guard lock(mutex_);
  DISKPORT_ASSERT(!is_all_dirty_ && !successor_);
  bitmap->chunks_ = chunks_;
  return bitmap;
}

void DirtyBitmap::hand_over_to(std::shared_ptr<const DirtyBitmap> successor) {
  const std::lock_guard lock(mutex_);
  successor_ = std::move(successor);
  chunks_.clear();
}

void DirtyBitmap::mark(GuestOffset offset, uint64_t length) {
  if (length == 0 || offset.value() >= disk_size_) return;
  const uint64_t end = divide_up(std::min(offset.value() + length, disk_size_), granularity_);
  const std::lock_guard lock(mutex_);
  for (uint64_t bit = offset.value() / granularity_; bit < end;) {
    Chunk& chunk = chunks_[bit / kChunkBits];
    if (place_for_ && chunk.mirror.empty()) chunk.mirror = place_for_(bit / kChunkBits);
    bool has_changed = false;
    for (const uint64_t stop = std::min(end, align_up(bit + 1, kChunkBits)); bit < stop; ++bit) {
      uint8_t& byte = chunk.bits[bit % kChunkBits / 8];
      const auto mask = static_cast<uint8_t>(1U << (bit % 8));
      has_changed |= (byte & mask) == 0;
      byte |= mask;
    }
    if (!has_changed) continue;
    chunk.version = ++version_;
    if (place_for_) copy_bytes(chunk.bits, chunk.mirror);
  }
}

DirtyBitmap::Extent DirtyBitmap::extent_at(GuestOffset offset, uint64_t length) const {
  DISKPORT_ASSERT(length != 0);
  std::shared_ptr<const DirtyBitmap> latest;
  for (const DirtyBitmap* bitmap = this;; bitmap = latest.get()) {
    std::unique_lock lock(bitmap->mutex_);
    if (!bitmap->successor_) return bitmap->own_extent_at(offset, length);
    const std::shared_ptr<const DirtyBitmap> next = bitmap->successor_;
    lock.unlock();
    latest = next;
  }
}

DirtyBitmap::Extent DirtyBitmap::own_extent_at(GuestOffset offset, uint64_t length) const {
  if (is_all_dirty_) return {.length = length, .is_dirty = true};
  const uint64_t first = offset.value() / granularity_;
  const uint64_t end = divide_up(offset.value() + length, granularity_);
  // `chunk` is the first chunk that does not end before the current bit. The search only moves
  // forward and never skips a chunk, so one increment keeps that true without another look-up.
  auto chunk = chunks_.lower_bound(first / kChunkBits);
  const auto is_set = [&](uint64_t bit) {
    if (chunk != chunks_.end() && chunk->first < bit / kChunkBits) ++chunk;
    return chunk != chunks_.end() && chunk->first == bit / kChunkBits &&
           ((chunk->second.bits[bit % kChunkBits / 8] >> (bit % 8)) & 1) != 0;
  };
  const bool is_dirty = is_set(first);
  uint64_t bit = first + 1;
  while (bit < end && is_set(bit) == is_dirty) {
    // Between chunks all bits are clear. Within one, a byte of like bits is passed at once.
    if (chunk == chunks_.end()) {
      bit = end;
    } else if (chunk->first != bit / kChunkBits) {
      bit = std::min(chunk->first * kChunkBits, end);
    } else {
      const bool is_uniform = chunk->second.bits[bit % kChunkBits / 8] == (is_dirty ? 0xff : 0);
      bit = is_uniform ? align_up(bit + 1, 8) : bit + 1;
    }
  }
  return {.length = std::min(length, (bit * granularity_) - offset.value()), .is_dirty = is_dirty};
}

void DirtyBitmap::load(uint64_t position, ConstBytes bits) {
  DISKPORT_ASSERT(is_aligned(position | bits.size(), kChunkSize));
  const std::lock_guard lock(mutex_);
  for (uint64_t done = 0; done < bits.size(); done += kChunkSize) {
    const ConstBytes chunk_bits = bits.subspan(done, kChunkSize);
    if (!is_all_zero(chunk_bits))
      copy_bytes(chunk_bits, chunks_[(position + done) / kChunkSize].bits);
  }
}

void DirtyBitmap::merge_chunk(uint64_t position, ConstBytes bits) {
  DISKPORT_ASSERT(is_aligned(position, kChunkSize) && bits.size() == kChunkSize);
  const std::lock_guard lock(mutex_);
  Chunk& chunk = chunks_[position / kChunkSize];
  const auto before = chunk.bits;
  std::ranges::transform(before, bits, chunk.bits.begin(), std::bit_or<uint8_t>());
  if (chunk.bits != before) chunk.version = ++version_;
}

bool DirtyBitmap::copy_if_changed(uint64_t position, Bytes bits, uint64_t since) const {
  DISKPORT_ASSERT(is_aligned(position | bits.size(), kChunkSize));
  const std::lock_guard lock(mutex_);
  const auto first = chunks_.lower_bound(position / kChunkSize);
  const auto end = chunks_.lower_bound((position + bits.size()) / kChunkSize);
  if (std::none_of(first, end, [=](const auto& chunk) { return chunk.second.version > since; }))
    return false;
  // Absent chunks are clear. Unchanged ones are copied too, since the caller stores the whole
  // range.
  zero_bytes(bits);
  for (auto chunk = first; chunk != end; ++chunk) {
    copy_bytes(chunk->second.bits, bits.subspan((chunk->first * kChunkSize) - position));
  }
  return true;
}

void fail_for_missing_bitmap(const std::string& file, const std::string& bitmap) {
  fail_as<MissingBitmap>("{}: it has no bitmap \"{}\"; {} to see those that it has", file, bitmap,
                         Remedy::kListBitmaps);
}

void fail_for_inconsistent_bitmap(const std::string& file, const std::string& bitmap) {
  fail_as<Damage>(
      "{}: its bitmap \"{}\" is inconsistent, because the image was not closed cleanly; {}, and "
      "take a full backup",
      file, bitmap, Remedy::kRemoveBitmap);
}

}  // namespace diskport
