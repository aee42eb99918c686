#include "io/stream/decoded_file.h"

#include "io/async/runtime.h"
#include "io/async/scheduler.h"
#include "io/base/error.h"
#include "io/base/log.h"

namespace diskport {

// A block in the cache. Readers use its first `length` bytes while the rest may still be decoded.
struct DecodedFile::Entry : Buffer {
  explicit Entry(Decoded decoded)
      : Buffer(std::move(decoded.bytes)),
        length(decoded.remainder ? decoded.length : size()),
        remainder(std::move(decoded.remainder)) {}

  mutable std::atomic<uint64_t> length;
  mutable AsyncMutex mutex;  // Guards remainder.
  mutable std::unique_ptr<Remainder> remainder;
};

// With two decoders for each core, one can wait for its input while the other computes.
DecodedFile::DecodedFile(Cache& cache, Traits traits)
    : cache_(cache),
      decoded_(cache),
      traits_(traits),
      reading_(cache.reading()),
      max_decoders_(std::clamp<size_t>(
          cache.budget() / (4 * Buffer::capacity_for(traits.max_block_size)), 1, 2 * core_count())),
      decoders_(max_decoders_),
      eviction_(cache, decoded_) {}

Task<size_t> DecodedFile::read_some(HostOffset offset, Bytes into) {
  const uint64_t start = offset.value();
  const uint64_t end = std::clamp(size(), start, start + into.size());
  constexpr uint64_t kMinSequentialBytes = 2 * kMiB;
  const bool is_sequential = pattern_.note({offset, into.size()}).covered >= kMinSequentialBytes;
  for (uint64_t position = start; position < end;) {
    const Block block = co_await block_at(position);
    const Bytes destination = into.subspan(position - start, std::min(end, block.end()) - position);
    if (block.is_hole) {
      zero_bytes(destination);
    } else {
      co_await read_block(block, position - block.start, destination, is_sequential);
    }
    position += destination.size();
  }
  co_return end - start;
}

Task<> DecodedFile::read_block(Block block, uint64_t skip, Bytes into, bool is_sequential) {
  // A reader counts from its first read, or all who start together would read far ahead.
  reading_.share();
  // This block is started first, so that it gets a decoder before those that are read ahead. A
  // failure to read ahead is ignored, since `copying` has been started and must be awaited.
  Task<> copying = copy_from(block, skip, into, is_sequential ? block.size : skip + into.size());
  copying.start();
  if (is_sequential && max_decoders_ > 1) co_await failure_of(decode_ahead(block.end(), size()));
  co_await copying;
  if (!eviction_.note_read(block.start, block.size, into.size(), is_sequential)) co_return;
  decoded_.mark_spent(block.start);
  const std::lock_guard lock(mutex_);
  unfinished_.erase(block.start);
  // The reader may still need the very end of this block, but nothing of the one before.
  spill_.forget(std::exchange(last_finished_, block.start));
}

Task<> DecodedFile::copy_from(Block block, uint64_t skip, Bytes into, uint64_t needed) {
  if (const SpillFile::Place place = spill_.find(block.start))
    co_return co_await spill_.read(place, skip, into);
  const Cache::Block bytes = co_await bytes_of_block(block, needed);
  copy_bytes(bytes->bytes().subspan(skip, into.size()), into);
}

Task<FileExtent> DecodedFile::extent_at(HostOffset offset, uint64_t length) {
  constexpr size_t kMaxSteps = 4096;
  if (offset.value() >= size()) co_return FileExtent{.length = length, .is_hole = false};
  const uint64_t end = std::min(offset.value() + length, size());
  Block last = co_await block_at(offset.value());
  for (size_t steps = 0; last.end() < end && steps < kMaxSteps; ++steps) {
    const Block next = co_await block_at(last.end());
    if (next.is_hole != last.is_hole) break;
    last = next;
  }
  co_return FileExtent{.length = std::min(end, last.end()) - offset.value(),
                       .is_hole = last.is_hole};
}

Task<HostRange> DecodedFile::decoded_with(HostOffset offset) {
  if (offset.value() >= size()) co_return HostRange{offset, 0};
  const Block block = co_await block_at(offset.value());
  co_return HostRange{HostOffset(block.start), block.size};
}

Task<> DecodedFile::prefetch(HostOffset offset, uint64_t length) {
  return decode_ahead(offset.value(), std::min(offset.value() + length, size()));
}

// Returns the block with at least its first `needed` bytes.
Task<Cache::Block> DecodedFile::bytes_of_block(Block block, uint64_t needed) {
  const Cache::BlockLoader loader = [=, this] { return load(block, needed); };
  const Cache::Block bytes = co_await decoded_.get_block(block.start, loader);
  if (bytes->size() != block.size) fail(EIO, "{}: its index contradicts itself", name());
  const auto& entry = static_cast<const Entry&>(*bytes);
  if (entry.length < needed) co_await complete(entry);
  if (is_large(block) && !spill_.find(block.start)) decoded_.hold_large(bytes);
  co_return bytes;
}

bool DecodedFile::is_large(Block block) const {
  return Buffer::capacity_for(block.size) > cache_.budget() / 4;
}

// Returns whether much of the recent decoding was in vain.
bool DecodedFile::note_decoding(Block block) {
  constexpr uint64_t kMinRepeated = 16 * kMiB;
  constexpr uint64_t kRemembered = 1 * kGiB;
  const std::lock_guard lock(mutex_);
  decoded_bytes_ += block.size;
  if (!unfinished_.insert(block.start).second) repeated_bytes_ += block.size;
  if (decoded_bytes_ > kRemembered) {
    decoded_bytes_ /= 2;
    repeated_bytes_ /= 2;
  }
  return repeated_bytes_ >= std::max(kMinRepeated, decoded_bytes_ / 8);
}

// The file below a nested one takes the turns, which it could not get if this held them all.
template <typename T>
Task<T> DecodedFile::in_turn(uint64_t size, Task<T> decoding) {
  const uint64_t with_input = Buffer::capacity_for(size) + size;
  const auto own_turn = co_await decoders_.lock();
  MemoryGate::Turn turn(cache_.decoding(), with_input);
  if (!traits_.is_nested) co_await turn;
  if (is_large({.size = size})) decoded_.hold_large(nullptr);
  const Cache::Reservation memory(cache_, with_input);
  co_return co_await decoding;
}

Task<Cache::Block> DecodedFile::load(Block block, uint64_t needed) {
  const bool is_random = needed < block.size;
  // Reading a large block in order needs it only for a while, for which the cache holds one.
  const bool has_room =
      is_large(block) ? !is_random : Buffer::capacity_for(block.size) <= reading_.share();
  const bool spills = traits_.may_spill && spill_.has_room() && (note_decoding(block) || !has_room);
  Decoded decoded = co_await in_turn(block.size, decode_and_spill(block, needed, spills));
  if (is_random && !spills) eviction_.note_random_miss(block.start, block.size);
  co_return std::make_shared<const Entry>(std::move(decoded));
}

Task<DecodedFile::Decoded> DecodedFile::decode_and_spill(Block block, uint64_t needed,
                                                         bool spills) {
  Decoded decoded = co_await decode_or_salvage(block, spills ? block.size : needed);
  if (decoded.bytes.size() != block.size) fail(EIO, "{}: its index contradicts itself", name());
  if (spills) spills = co_await spill_.store(block.start, decoded.bytes.bytes());
  if (spills) decoded_.mark_spent(block.start);
  co_return decoded;
}

// A reader that comes back for more is likely to go on, so all the rest is decoded.
Task<> DecodedFile::complete(const Entry& entry) {
  const auto guard = co_await entry.mutex.lock();
  if (!entry.remainder) co_return;
  co_await in_turn(entry.size(), entry.remainder->decode());
  entry.remainder.reset();
  entry.length = entry.size();
}

Task<DecodedFile::Decoded> DecodedFile::decode_or_salvage(Block block, uint64_t needed) {
  try {
    co_return co_await decode(block, needed);
  } catch (const Damage&) {
    if (!traits_.salvages) throw;
    log::warning("{}: the {} bytes at offset {} are damaged, and read as zeros", name(), block.size,
                 block.start);
  }
  Decoded zeros{.bytes = Buffer(block.size)};
  zero_bytes(zeros.bytes.bytes());
  co_return zeros;
}

// Starts to decode the first few blocks of the range that are not holes, as many as fit the file's
// share of the cache.
Task<> DecodedFile::decode_ahead(uint64_t from, uint64_t end) {
  constexpr size_t kMaxSteps = 256;
  const uint64_t share = reading_.share();
  for (size_t steps = 0, found = 0; from < end && found < max_decoders_ && steps < kMaxSteps;
       ++steps) {
    if (readable_extent(HostOffset(from), 1).is_lost) break;
    const Block block = co_await block_at(from);
    from = block.end();
    if (block.is_hole) continue;
    // The share also has to hold the block that the reader is in.
    if ((++found + 1) * Buffer::capacity_for(block.size) > share) break;
    if (spill_.find(block.start) || decoded_.find(block.start) ||
        eviction_.is_finished(block.start))
      continue;
    std::unique_lock lock(mutex_);
    if (ahead_.size() >= 2 * max_decoders_ || !ahead_.insert(block.start).second) continue;
    lock.unlock();
    Scheduler::current().spawn(decode_in_background(shared_from_this(), block));
  }
}

// A failure is dropped, since a reader that needs the block decodes it again and gets the error.
Task<> DecodedFile::decode_in_background(std::shared_ptr<DecodedFile> self, Block block) {
  Cache::Block bytes;
  co_await failure_of(assign(bytes, self->bytes_of_block(block, block.size)));
  const std::lock_guard lock(self->mutex_);
  self->ahead_.erase(block.start);
}

}  // namespace diskport
