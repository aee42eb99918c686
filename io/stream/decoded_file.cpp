#include "io/stream/decoded_file.h"

#include "io/async/runtime.h"
#include "io/async/scheduler.h"
#include "io/base/log.h"
#include "io/file/location.h"

namespace diskport {

// With two decoders for each core, one can wait for its input while the other computes.
DecodedFile::DecodedFile(Cache& cache, uint64_t max_block_size, bool salvages)
    : decoded_(cache),
      salvages_(salvages),
      max_decoders_(std::clamp<size_t>(cache.budget() / (4 * Buffer::capacity_for(max_block_size)),
                                       1, 2 * core_count())),
      decoders_(max_decoders_) {}

Task<size_t> DecodedFile::read_some(HostOffset offset, Bytes into) {
  const uint64_t start = offset.value();
  const uint64_t end = std::clamp(size(), start, start + into.size());
  const bool reads_ahead = pattern_.is_sequential(start, into.size()) && max_decoders_ > 1;
  for (uint64_t position = start; position < end;) {
    const Block block = block_at(position);
    const Bytes destination = into.subspan(position - start, std::min(end, block.end()) - position);
    if (block.is_hole) {
      zero_bytes(destination);
    } else {
      // This block is started first, so that it gets a decoder before those that are read ahead.
      Task<Cache::Block> wanted = bytes_of_block(block);
      wanted.start();
      if (reads_ahead) decode_ahead(block.end(), size());
      const Cache::Block bytes = co_await wanted;
      copy_bytes(bytes->bytes().subspan(position - block.start, destination.size()), destination);
      note_copied(block, position, destination.size());
    }
    position += destination.size();
  }
  co_return end - start;
}

Task<FileExtent> DecodedFile::extent_at(HostOffset offset, uint64_t length) {
  constexpr size_t kMaxSteps = 4096;
  if (offset.value() >= size()) co_return FileExtent{.length = length, .is_hole = false};
  const uint64_t end = std::min(offset.value() + length, size());
  Block last = block_at(offset.value());
  for (size_t steps = 0; last.end() < end && steps < kMaxSteps; ++steps) {
    const Block next = block_at(last.end());
    if (next.is_hole != last.is_hole) break;
    last = next;
  }
  co_return FileExtent{.length = std::min(end, last.end()) - offset.value(),
                       .is_hole = last.is_hole};
}

Task<> DecodedFile::prefetch(HostOffset offset, uint64_t length) {
  co_return decode_ahead(offset.value(), std::min(offset.value() + length, size()));
}

Task<Cache::Block> DecodedFile::bytes_of_block(Block block) {
  const Cache::Loader loader = [this, block] { return load(block); };
  const Cache::Block bytes = co_await decoded_.get(block.start, loader);
  if (max_decoders_ == 1) {
    const std::lock_guard lock(mutex_);
    latest_ = bytes;
  }
  co_return bytes;
}

Task<Buffer> DecodedFile::load(Block block) {
  const auto turn = co_await decoders_.lock();
  try {
    co_return co_await decode(block);
  } catch (const StorageUnavailable&) {
    throw;
  } catch (const Error& error) {
    if (!salvages_ || error.code() != EIO) throw;
    log::warning("{}: the {} bytes at offset {} are damaged, and read as zeros", name(), block.size,
                 block.start);
  }
  Buffer zeros(block.size);
  zero_bytes(zeros.bytes());
  co_return zeros;
}

// Starts to decode the first few blocks of the range that are not holes.
void DecodedFile::decode_ahead(uint64_t from, uint64_t end) {
  constexpr size_t kMaxSteps = 256;
  for (size_t steps = 0, found = 0; from < end && found < max_decoders_ && steps < kMaxSteps;
       ++steps) {
    const Block block = block_at(from);
    from = block.end();
    if (block.is_hole) continue;
    ++found;
    if (decoded_.find(block.start)) continue;
    std::unique_lock lock(mutex_);
    if (finished_.contains(block.start) || ahead_.size() >= 2 * max_decoders_ ||
        !ahead_.insert(block.start).second)
      continue;
    lock.unlock();
    Scheduler::current().spawn(decode_in_background(shared_from_this(), block));
  }
}

// Keeping what a copy has passed would only fill the cache, and take fresh pages for each block.
// The requests of a copy come in any order, but never overlap. Any other reader may come back.
void DecodedFile::note_copied(Block block, uint64_t position, uint64_t length) {
  constexpr size_t kMaxTracked = 64;
  constexpr size_t kMaxFinished = 4096;
  const std::lock_guard lock(mutex_);
  // This is the start of another pass.
  if (finished_.contains(block.start)) finished_.clear();
  if (copied_.size() == kMaxTracked) copied_.clear();
  Copied& copied = copied_[block.start];
  copied.length += length;
  copied.ends ^= position ^ (position + length);
  // If the ranges cover the block exactly, all their ends cancel out but the first and the last.
  if (copied.length != block.size || copied.ends != (block.start ^ block.end())) return;
  copied_.erase(block.start);
  if (finished_.size() == kMaxFinished) finished_.clear();
  finished_.insert(block.start);
  decoded_.erase(block.start);
}

// A failure is dropped, since a reader that needs the block decodes it again and gets the error.
Task<> DecodedFile::decode_in_background(std::shared_ptr<DecodedFile> self, Block block) {
  Cache::Block bytes;
  co_await failure_of(assign(bytes, self->bytes_of_block(block)));
  const std::lock_guard lock(self->mutex_);
  self->ahead_.erase(block.start);
}

}  // namespace diskport
