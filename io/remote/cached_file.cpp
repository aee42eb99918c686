#include "io/remote/cached_file.h"

namespace diskport {
namespace {

// A longer run of blocks is fetched by several requests at once, which is faster wherever the speed
// of a single connection is limited.
constexpr uint64_t kMaxRunBlocks = 2 * kMiB / CachedFile::kBlockSize;
// This fills a link of 10 Gbit/s with a round trip of 25 ms.
constexpr uint64_t kMaxReadAhead = 32 * kMiB;
// Indexing reads each segment of a compressed stream twice. Requests overtake each other, and
// formats keep tables between their data.
constexpr ReadPattern::Slack kReaderSlack{.behind = 16 * kMiB, .ahead = 2 * kMiB};

Task<Buffer> copy_as_task(ConstBytes bytes) { co_return Buffer::copy_of(bytes); }

}  // namespace

CachedFile::CachedFile(std::shared_ptr<RangeSource> source, Cache::Block first_block, Cache& cache)
    : source_(std::move(source)),
      first_block_(std::move(first_block)),
      cache_(cache),
      blocks_(cache),
      reading_(cache.reading()),
      readers_(kReaderSlack) {}

CachedFile::~CachedFile() {
  is_closing_ = true;
  source_->loop().wake();
  std::unique_lock lock(mutex_);
  run_has_ended_.wait(lock, [this] { return runs_in_flight_ == 0; });
}

CachedFile::Needed CachedFile::need(uint64_t block) {
  if (Cache::Block data = block == 0 ? first_block_ : blocks_.find(block))
    return {std::move(data), nullptr};
  std::shared_ptr<Load>& load = loads_[block];
  if (!load) {
    load = std::make_shared<Load>();
    queued_.insert(block);
  }
  return {nullptr, load};
}

// A block must not be evicted between being read ahead and being read.
uint64_t CachedFile::max_window() { return std::min(kMaxReadAhead, reading_.share() / 4); }

void CachedFile::read_ahead(HostRange range) {
  const uint64_t max_on_their_way = 2 * max_window() / kBlockSize;
  const uint64_t end = divide_up(std::min(range.end().value(), size()), kBlockSize);
  for (uint64_t block = range.offset.value() / kBlockSize;
       block < end && loads_.size() < max_on_their_way; ++block) {
    need(block);
  }
}

Task<size_t> CachedFile::read_some(HostOffset offset, Bytes into) {
  const uint64_t start = offset.value();
  if (start >= size() || into.empty()) co_return 0;
  const uint64_t end = start + std::min(into.size(), size() - start);
  // If all readers took this much at a time, they would evict what each of them is about to need.
  // So nothing is read ahead for such a read, and its blocks are the first to go.
  const bool is_large = end - start > reading_.share() / 2;
  std::vector<Needed> needed;
  bool has_queued = false;
  {
    const std::lock_guard lock(mutex_);
    for (uint64_t block = start / kBlockSize; block < divide_up(end, kBlockSize); ++block)
      needed.push_back(need(block));
    const HostRange ahead = readers_.note({offset, end - start}, max_window()).ahead;
    if (!is_large) read_ahead(ahead);
    has_queued = !queued_.empty();
  }
  if (has_queued) {
    // The requests that have arrived together with this one get to queue their blocks first.
    co_await Yield();
    send_queued();
  }
  uint64_t position = start;
  for (Needed& block : needed) {
    if (!block.data) block.data = co_await wait_for(*block.load);
    const ConstBytes rest = block.data->bytes().subspan(position % kBlockSize);
    const ConstBytes part = rest.first(std::min(rest.size(), end - position));
    copy_bytes(part, into.subspan(position - start));
    block = {};
    if (is_large && part.size() == kBlockSize) blocks_.mark_spent(position / kBlockSize);
    position += part.size();
  }
  co_return end - start;
}

Task<> CachedFile::prefetch(HostOffset offset, uint64_t length) {
  {
    const std::lock_guard lock(mutex_);
    read_ahead({offset, length});
  }
  send_queued();
  co_return;
}

Task<Cache::Block> CachedFile::wait_for(Load& load) {
  const auto enlist = [&](Waiter waiter) {
    const std::lock_guard lock(mutex_);
    if (load.data || load.failure) return waiter.wake();
    load.waiters.push_back(waiter);
  };
  co_await Suspend(enlist);
  if (load.failure) std::rethrow_exception(load.failure);
  co_return load.data;
}

void CachedFile::send_queued() {
  for (;;) {
    std::unique_lock lock(mutex_);
    if (queued_.empty()) return;
    const uint64_t first = *queued_.begin();
    uint64_t count = 0;
    while (count < kMaxRunBlocks && queued_.erase(first + count) != 0) ++count;
    ++runs_in_flight_;
    lock.unlock();
    try {
      source_->loop().post(fetch_run(first, count), [=, this](const std::exception_ptr& failure) {
        end_run(first, count, failure);
      });
    } catch (...) {
      end_run(first, count, std::current_exception());
    }
  }
}

Task<> CachedFile::fetch_run(uint64_t first, uint64_t count) {
  const uint64_t start = first * kBlockSize;
  const uint64_t length = std::min(count * kBlockSize, size() - start);
  const Cache::Reservation memory(cache_, Buffer::capacity_for(length));
  const Buffer run(length);
  co_await source_->fetch(HostOffset(start), run.bytes(), is_closing_);
  std::vector<Cache::Block> cached;
  for (uint64_t done = 0; done < length; done += kBlockSize) {
    const Cache::Loader copy = [&] {
      return copy_as_task(run.bytes().subspan(done, std::min(kBlockSize, length - done)));
    };
    const Cache::Block block = co_await blocks_.get(first + cached.size(), copy);
    cached.push_back(block);
  }
  const std::lock_guard lock(mutex_);
  for (uint64_t index = 0; index < count; ++index) end_load(first + index, cached[index], nullptr);
}

// REQUIRES: mutex_ is held.
void CachedFile::end_load(uint64_t block, const Cache::Block& data,
                          const std::exception_ptr& failure) {
  const std::shared_ptr<Load> load = std::move(loads_.extract(block).mapped());
  load->data = data;
  load->failure = failure;
  for (const Waiter& waiter : load->waiters) waiter.wake();
}

// A failed block is forgotten, so the next reader that needs it tries again.
void CachedFile::end_run(uint64_t first, uint64_t count, const std::exception_ptr& failure) {
  const std::lock_guard lock(mutex_);
  for (uint64_t index = 0; failure && index < count; ++index)
    end_load(first + index, nullptr, failure);
  --runs_in_flight_;
  run_has_ended_.notify_all();
}

}  // namespace diskport
