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
DecodedFile::DecodedFile(Cache& cache, uint64_t max_block_size, bool salvages)
    : decoded_(cache),
      salvages_(salvages),
      max_decoders_(std::clamp<size_t>(cache.budget() / (4 * Buffer::capacity_for(max_block_size)),
                                       1, 2 * core_count())),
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
      // This block is started first, so that it gets a decoder before those that are read ahead. A
      // failure to read ahead is ignored, since `wanted` has been started and must be awaited.
      const uint64_t needed = position + destination.size() - block.start;
      Task<Cache::Block> wanted = bytes_of_block(block, is_sequential ? block.size : needed);
      wanted.start();
      if (is_sequential && max_decoders_ > 1)
        co_await failure_of(decode_ahead(block.end(), size()));
      const Cache::Block bytes = co_await wanted;
      copy_bytes(bytes->bytes().subspan(position - block.start, destination.size()), destination);
      eviction_.note_read(block.start, block.size, destination.size(), is_sequential);
    }
    position += destination.size();
  }
  co_return end - start;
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
  if (max_decoders_ == 1) {
    const std::lock_guard lock(mutex_);
    latest_ = bytes;
  }
  co_return bytes;
}

Task<Cache::Block> DecodedFile::load(Block block, uint64_t needed) {
  const auto turn = co_await decoders_.lock();
  Decoded decoded = co_await decode_or_salvage(block, needed);
  if (needed < block.size) eviction_.note_random_miss(block.start, block.size);
  co_return std::make_shared<const Entry>(std::move(decoded));
}

// A reader that comes back for more is likely to go on, so all the rest is decoded.
Task<> DecodedFile::complete(const Entry& entry) {
  const auto guard = co_await entry.mutex.lock();
  if (!entry.remainder) co_return;
  const auto turn = co_await decoders_.lock();
  co_await entry.remainder->decode();
  entry.remainder.reset();
  entry.length = entry.size();
}

Task<DecodedFile::Decoded> DecodedFile::decode_or_salvage(Block block, uint64_t needed) {
  try {
    co_return co_await decode(block, needed);
  } catch (const Damage&) {
    if (!salvages_) throw;
    log::warning("{}: the {} bytes at offset {} are damaged, and read as zeros", name(), block.size,
                 block.start);
  }
  Decoded zeros{.bytes = Buffer(block.size)};
  zero_bytes(zeros.bytes.bytes());
  co_return zeros;
}

// Starts to decode the first few blocks of the range that are not holes.
Task<> DecodedFile::decode_ahead(uint64_t from, uint64_t end) {
  constexpr size_t kMaxSteps = 256;
  for (size_t steps = 0, found = 0; from < end && found < max_decoders_ && steps < kMaxSteps;
       ++steps) {
    if (readable_extent(HostOffset(from), 1).is_lost) break;
    const Block block = co_await block_at(from);
    from = block.end();
    if (block.is_hole) continue;
    ++found;
    if (decoded_.find(block.start) || eviction_.is_finished(block.start)) continue;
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
