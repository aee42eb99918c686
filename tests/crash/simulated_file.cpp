#include "tests/crash/simulated_file.h"

#include <filesystem>

#include "io/async/scheduler.h"

namespace diskport::test {
namespace {

constexpr uint64_t kBlockSize = SimulatedDisk::kBlockSize;
constexpr uint64_t kThinChunkSize = 8 * kKiB;

// Returns the bytes from `start` to `end`, or as many of them as there are.
Bytes clipped(ByteVector& bytes, uint64_t start, uint64_t end) {
  end = std::min(end, bytes.size());
  return start < end ? Bytes(bytes).subspan(start, end - start) : Bytes();
}

[[noreturn]] void run_out_of_space() { fail(ENOSPC, "the simulated disk is full"); }

}  // namespace

SimulatedFile::SimulatedFile(SimulatedDisk& storage, size_t index)
    : storage_(storage), index_(index), cached_(storage.initial_[index]), written_back_(cached_) {
  for (uint64_t at = 0; at < cached_.size(); at += kBlockSize) {
    if (!is_all_zero(clipped(cached_, at, at + kBlockSize))) blocks_.insert(at / kBlockSize);
  }
}

void SimulatedFile::take_state_of(const SimulatedFile& other) {
  cached_ = other.cached_;
  written_back_ = other.written_back_;
  blocks_ = other.blocks_;
}

Task<size_t> SimulatedFile::read_some(HostOffset offset, Bytes into) {
  const bool fails = co_await begin_call();
  if (fails) raise_fault();
  const Bytes found = clipped(cached_, offset.value(), offset.value() + into.size());
  copy_bytes(found, into);
  co_return found.size();
}

// A write that is made to fail still stores its first half. One that fills the disk stores as
// much as fits.
Task<> SimulatedFile::write(HostOffset offset, ConstBytes data) {
  const bool fails = co_await begin_call();
  if (fails) data = data.first(align_down(data.size() / 2, kSectorSize));
  const uint64_t room = allocate(offset.value(), offset.value() + data.size()) - offset.value();
  put(offset.value(), data.first(room));
  co_await delay();
  if (fails) raise_fault();
  if (room < data.size()) run_out_of_space();
}

Task<> SimulatedFile::write_back(HostOffset offset, uint64_t length) {
  co_await delay();
  if (storage_.faults_.ignores_write_back) co_return;
  const uint64_t start = offset.value();
  copy_bytes(clipped(cached_, start, start + length),
             clipped(written_back_, start, start + length));
}

Task<bool> SimulatedFile::clear(Clearing how, HostOffset offset, uint64_t length) {
  const bool fails = co_await begin_call();
  if (fails) raise_fault();
  uint64_t start = offset.value();
  uint64_t end = start + length;
  if (storage_.faults_.punching == SimulatedDisk::Punching::kIsMissing) co_return false;
  if (storage_.faults_.punching == SimulatedDisk::Punching::kDropsCachedWrites) {
    const Bytes older = clipped(written_back_, start, end);
    if (!std::ranges::equal(older, clipped(cached_, start, end))) put(start, older);
    if (how != Clearing::kDiscard) co_return false;
    start = align_up(start, kThinChunkSize);
    end = std::max(start, align_down(end, kThinChunkSize));
  }
  if (how == Clearing::kZeroRange) {
    allocate_all(start, end);
  } else {
    deallocate(start, end);
  }
  put_zeros(start, end);
  co_await delay();
  co_return true;
}

Task<> SimulatedFile::resize(uint64_t size, AllocationMode allocation_mode) {
  const bool fails = co_await begin_call();
  if (fails) raise_fault();
  if (allocation_mode == AllocationMode::kAllocated && size > this->size())
    allocate_all(this->size(), size);
  deallocate(size, UINT64_MAX);
  record(Change::kResize, size, 0);
  set_size(size);
}

// A sync makes durable only the changes that were made before it began.
Task<> SimulatedFile::sync(SyncSite barrier) {
  const std::filesystem::path source = barrier.file_name();
  const std::string site = fmt::format("{}/{}:{}", source.parent_path().filename().native(),
                                       source.filename().native(), barrier.line());
  storage_.barriers_.insert(site);
  const size_t covered = storage_.changes_.size();
  written_back_ = cached_;
  const bool fails = co_await begin_call();
  co_await delay();
  storage_.has_failed_to_sync_ |= fails;
  has_failed_to_sync_ |= fails;
  if (has_failed_to_sync_) raise_fault();
  storage_.critical_moments_.push_back(storage_.tick());
  if (site == storage_.faults_.dropped_barrier) co_return;
  const Time now = storage_.tick();
  for (Change& change : std::span(storage_.changes_).first(covered)) {
    if (change.file == index_) change.durable = std::min(change.durable, now);
  }
}

// Lets other tasks go first for a few turns, and now and then for many.
Task<> SimulatedFile::delay() {
  if (storage_.observer_) storage_.observer_();
  for (uint64_t turns = storage_.random_() % (storage_.random_() % 16 == 0 ? 40 : 3); turns > 0;
       --turns)
    co_await Yield();
}

// Returns whether this call is the one to fail.
Task<bool> SimulatedFile::begin_call() {
  const bool fails = storage_.calls_++ == storage_.faults_.failing_call;
  co_await delay();
  co_return fails;
}

void SimulatedFile::raise_fault() const { fail(storage_.faults_.error, "injected fault"); }

SimulatedDisk::Change& SimulatedFile::record(Change::Kind kind, uint64_t offset, uint64_t length) {
  return storage_.changes_.emplace_back(Change{
      .kind = kind, .file = index_, .offset = offset, .length = length, .made = storage_.tick()});
}

void SimulatedFile::set_size(uint64_t size) {
  cached_.resize(size);
  written_back_.resize(size);
}

void SimulatedFile::put(uint64_t offset, ConstBytes data) {
  if (data.empty()) return;
  Change& change = record(Change::kWrite, offset, data.size());
  append(change.data, data);
  change.extends_file = offset + data.size() > size();
  if (change.extends_file) set_size(offset + data.size());
  copy_bytes(change.data, Bytes(cached_).subspan(offset));
}

void SimulatedFile::put_zeros(uint64_t start, uint64_t end) {
  record(Change::kZero, start, end - start);
  zero_bytes(clipped(cached_, start, end));
  zero_bytes(clipped(written_back_, start, end));
}

// Gives the range storage until the disk is full. Returns the offset that it has reached.
uint64_t SimulatedFile::allocate(uint64_t start, uint64_t end) {
  for (uint64_t at = start; at < end; at = align_up(at + 1, kBlockSize)) {
    if (blocks_.contains(at / kBlockSize)) continue;
    if (storage_.free_blocks_ == 0) return at;
    --storage_.free_blocks_;
    blocks_.insert(at / kBlockSize);
  }
  return end;
}

// Gives the whole range storage, or fails and gives it none.
void SimulatedFile::allocate_all(uint64_t start, uint64_t end) {
  uint64_t missing = 0;
  for (uint64_t block = start / kBlockSize; block < divide_up(end, kBlockSize); ++block) {
    missing += blocks_.contains(block) ? 0 : 1;
  }
  if (missing > storage_.free_blocks_) run_out_of_space();
  allocate(start, end);
}

void SimulatedFile::deallocate(uint64_t start, uint64_t end) {
  storage_.free_blocks_ += std::erase_if(blocks_, [&](uint64_t block) {
    return block * kBlockSize >= start && (block + 1) * kBlockSize <= end;
  });
}

}  // namespace diskport::test
