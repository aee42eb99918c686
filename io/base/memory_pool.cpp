#include "io/base/memory_pool.h"

#include <malloc.h>
#include <sys/mman.h>
#include <algorithm>
#include <array>
#include <atomic>
#include <bit>
#include <cstdlib>
#include <mutex>
#include <new>
#include <utility>

#include "io/base/assert.h"
#include "io/base/bytes.h"

namespace diskport::memory_pool {
namespace {

#ifdef DISKPORT_ASAN
constexpr bool kRecycle = false;  // Reuse would hide a use after free.
#else
constexpr bool kRecycle = true;
#endif

#ifdef DISKPORT_FUZZING
constexpr bool kRecycleLarge = true;  // Mapping them would take most of a fuzzer's time.
#else
constexpr bool kRecycleLarge = kRecycle;
#endif

constexpr size_t kFrameStep = 128;
constexpr size_t kSizeClasses = 32;
constexpr size_t kHugePage = 2 * kMiB;

// malloc keeps the pages of what is freed in the middle of a heap. So a cache that changes from
// small blocks to large ones, or from one thread to another, would take its size twice.
void release(void* memory, size_t size) noexcept {
  constexpr size_t kTrimEvery = 8 * kMiB;
  static std::atomic<size_t> untrimmed = 0;
  std::free(memory);
  if (size < kPageAlignedCapacity || size >= kHugePage) return;
  if (untrimmed.fetch_add(size) < kTrimEvery) return;
  untrimmed = 0;
  malloc_trim(0);
}

// Keeps a stack of free memory for each size class, with at most `limit` bytes in all. The links
// are stored in the free memory itself. It is not thread-safe.
class FreeLists {
 public:
  constexpr explicit FreeLists(size_t limit) : limit_(limit) {}
  FreeLists(const FreeLists&) = delete;
  FreeLists& operator=(const FreeLists&) = delete;
  ~FreeLists() {
    clear();
    limit_ = 0;  // Memory that a later destructor frees must not be kept.
  }

  void* take(size_t size_class, size_t size, size_t alignment) {
    if (size_class < kSizeClasses && heads_[size_class] != nullptr) {
      DISKPORT_SLOW_ASSERT(heads_[size_class]->size == size);
      kept_ -= size;
      return std::exchange(heads_[size_class], heads_[size_class]->next);
    }
    if (alignment >= kSectorSize) require_headroom(size);
    void* memory = std::aligned_alloc(alignment, size);
    if (memory == nullptr) throw std::bad_alloc();
    // Faulting a large buffer in by small pages costs as much as decoding into it.
    if (alignment == kHugePage) madvise(memory, size, MADV_HUGEPAGE);
    return memory;
  }

  void give(void* memory, size_t size_class, size_t size) noexcept {
    if (size_class >= kSizeClasses || !make_room(size_class, size)) {
      release(memory, size);
      return;
    }
    kept_ += size;
    heads_[size_class] = new (memory) Node{heads_[size_class], size};
  }

  // What is kept already may stay above the new limit, until it is taken.
  void set_limit(size_t limit) { limit_ = limit; }

  void clear() {
    for (Node*& head : heads_) {
      while (head != nullptr) std::free(std::exchange(head, head->next));
    }
    kept_ = 0;
  }

 private:
  struct Node {
    Node* next;
    size_t size;
  };

  // Frees memory of other size classes until `size` more bytes fit, and returns whether they do.
  // Otherwise sizes that are no longer in demand would fill the lists for good.
  bool make_room(size_t size_class, size_t size) noexcept {
    for (size_t other = 0; other < kSizeClasses && kept_ + size > limit_; ++other) {
      Node*& head = heads_[other];
      while (other != size_class && head != nullptr && kept_ + size > limit_) {
        const size_t freed = head->size;
        kept_ -= freed;
        release(std::exchange(head, head->next), freed);
      }
    }
    return kept_ + size <= limit_;
  }

  std::array<Node*, kSizeClasses> heads_{};
  size_t kept_ = 0;
  size_t limit_;
};

// A thread's small buffers. Each core and each remote source has a thread, so they divide a total.
class SmallBuffers {
 public:
  SmallBuffers() { ++threads_; }
  SmallBuffers(const SmallBuffers&) = delete;
  SmallBuffers& operator=(const SmallBuffers&) = delete;
  ~SmallBuffers() {
    --threads_;
    most_ = 0;
  }

  FreeLists& lists() {
    constexpr size_t kForAllThreads = 8 * kMiB;
    if (most_ != 0) lists_.set_limit(std::min(most_, kForAllThreads / threads_));
    return lists_;
  }

 private:
  static inline std::atomic<size_t> threads_ = 0;
  size_t most_ = kRecycle ? 2 * kMiB : 0;
  FreeLists lists_{0};
};

thread_local FreeLists frames(kRecycle ? 1 * kMiB : 0);
thread_local SmallBuffers small_buffers;

// Large buffers are pooled for all threads together, or the pooled memory would grow with the
// number of cores. There is room for a few segments of each size. large_buffers_mutex guards them.
constexpr size_t kMinSharedCapacity = 256 * kKiB;
std::mutex large_buffers_mutex;
FreeLists large_buffers(kRecycleLarge ? 32 * kMiB : 0);

size_t least_alignment(size_t capacity) {
  return capacity >= kPageAlignedCapacity ? 4 * kKiB : kSectorSize;
}

template <typename Use>
auto with_buffer_lists(size_t capacity, Use use) {
  if (capacity < kMinSharedCapacity) return use(small_buffers.lists());
  const std::lock_guard lock(large_buffers_mutex);
  return use(large_buffers);
}

}  // namespace

void* allocate_frame(size_t size) {
  const size_t steps = divide_up(size, kFrameStep);
  return frames.take(steps, steps * kFrameStep, alignof(std::max_align_t));
}

void free_frame(void* frame, size_t size) noexcept {
  const size_t steps = divide_up(size, kFrameStep);
  frames.give(frame, steps, steps * kFrameStep);
}

void* allocate_buffer(size_t capacity) {
  DISKPORT_SLOW_ASSERT(std::has_single_bit(capacity) && capacity >= kSectorSize);
  const size_t alignment = capacity >= kHugePage ? kHugePage : least_alignment(capacity);
  return with_buffer_lists(capacity, [=](FreeLists& lists) {
    return lists.take(std::bit_width(capacity), capacity, alignment);
  });
}

void free_buffer(void* buffer, size_t capacity) noexcept {
  with_buffer_lists(
      capacity, [=](FreeLists& lists) { lists.give(buffer, std::bit_width(capacity), capacity); });
}

void require_headroom(size_t bytes) {
  constexpr size_t kHeadroom = 8 * kMiB;
  constexpr size_t kCheckEvery = 1 * kMiB;
  static std::atomic<size_t> unchecked = 0;
  if (unchecked.fetch_add(bytes) + bytes < kCheckEvery) return;
  void* trial =
      mmap(nullptr, bytes + kHeadroom, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (trial == MAP_FAILED) throw std::bad_alloc();
  munmap(trial, bytes + kHeadroom);
  unchecked = 0;
}

size_t footprint_of_buffer(size_t capacity) { return capacity + least_alignment(capacity); }

void trim() {
  frames.clear();
  small_buffers.lists().clear();
  with_buffer_lists(kMinSharedCapacity, [](FreeLists& lists) { lists.clear(); });
}

}  // namespace diskport::memory_pool
