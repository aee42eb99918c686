#include "formats/block/copy_on_write.h"

#include "formats/block/data_cipher.h"
#include "io/base/assert.h"
#include "io/base/buffer.h"
#include "io/base/error.h"

namespace diskport {
namespace {

constexpr size_t kMaxParallelWrites = 16;

// Where the disk's bytes from `guest` on are stored.
struct Destination {
  Destination from(GuestOffset later) const {
    return {file, cipher, host + (later - guest), later};
  }

  File* file;
  const DataCipher* cipher;
  HostOffset host;
  GuestOffset guest;
};

Task<> put_bytes(Destination to, ConstBytes data) {
  if (to.cipher != nullptr) return to.cipher->write(*to.file, to.host, to.guest, data);
  return to.file->write(to.host, data);
}

Task<> put_zeros(Destination to, Content zeros) {
  // Encrypted zeros must be written, because zeros in the file would decrypt to noise.
  bool is_done = false;
  if (to.cipher == nullptr)
    is_done = co_await to.file->try_zero(to.host, zeros.length, zeros.allocation_mode);
  if (is_done) co_return;
  if (zeros.must_be_fast) {
    fail_as<SlowZeroing>("{}: there is no fast way to zero its data", to.file->name());
  }
  // Unlike File::write_zeros(), this goes through the cipher and cuts at aligned offsets, so that
  // no sector is split between two writes.
  const Buffer buffer(std::min(zeros.length, kCopyBufferSize));
  zero_bytes(buffer.bytes());
  for (const GuestOffset end = to.guest + zeros.length; to.guest < end;) {
    const uint64_t step =
        std::min(end - to.guest, kCopyBufferSize - to.guest.within(kCopyBufferSize));
    co_await put_bytes(to, buffer.bytes().first(step));
    to = to.from(to.guest + step);
  }
}

Task<> put(Destination to, Content content) {
  if (content.data == nullptr) return put_zeros(to, content);
  return put_bytes(to, {content.data, content.length});
}

// Fills an allocation with the new content in the middle, and with what the chain shows before it
// (the head) and after it (the tail).
// REQUIRES: the allocation is not linked yet, so that the chain still shows the old bytes.
class Filler {
 public:
  Filler(const BackingChain& chain, Allocation& space, GuestOffset offset, Content content)
      : chain_(chain),
        space_(space),
        content_(content),
        start_(offset),
        end_(offset + content.length) {
    DISKPORT_ASSERT(space.guest <= start_);
  }

  Task<> fill() const {
    const GuestOffset space_end = space_.guest + space_.length;
    const bool has_head = co_await must_copy(space_.guest, start_);
    const bool has_tail = co_await must_copy(end_, space_end);
    if (space_.may_be_over_zeros && !has_head && !has_tail)
      space_.is_over_zeros = co_await chain_.reads_as_zeros(start_, content_.length);
    const GuestOffset first = has_head ? space_.guest : start_;
    const GuestOffset last = has_tail ? space_end : end_;
    // The three writes meet at sector boundaries. A sector that two of them shared would have to be
    // read back and rewritten if the file is encrypted or uses direct I/O.
    const GuestOffset middle = has_head ? start_.aligned_up(kSectorSize) : start_;
    const GuestOffset middle_end = has_tail ? end_.aligned_down(kSectorSize) : end_;
    // If everything fits in one buffer, copying the content is cheaper than making three writes.
    if (middle >= middle_end || ((has_head || has_tail) && last - first <= kCopyBufferSize)) {
      co_await assemble(first, last);
      co_return;
    }
    co_await assemble(first, middle);
    co_await put_middle(middle, middle_end);
    co_await assemble(middle_end, last);
  }

 private:
  Destination destination_of(GuestOffset offset) const {
    return Destination{space_.file, space_.cipher, space_.host, space_.guest}.from(offset);
  }

  Task<> put_middle(GuestOffset from, GuestOffset to) const {
    const Content content = content_.after(from - start_).first(to - from);
    const Destination destination = destination_of(from);
    const bool is_zero_already = space_.is_zeroed && content.data == nullptr &&
                                 content.allocation_mode == AllocationMode::kSparse &&
                                 !content.must_be_fast;
    if (is_zero_already) {
      // Growing the file may have allocated storage, which sparse zeros should not keep.
      co_await space_.file->discard(destination.host, content.length);
    } else {
      co_await put(destination, content);
    }
  }

  // A head or tail needs no copy if both the new space and the chain read as zeros there.
  Task<bool> must_copy(GuestOffset from, GuestOffset to) const {
    if (from == to || !space_.is_zeroed) co_return from != to;
    const bool zeros = co_await chain_.reads_as_zeros(from, to - from);
    co_return !zeros;
  }

  // Builds a range in memory from old bytes and new content, and writes it, one buffer at a time.
  Task<> assemble(GuestOffset from, GuestOffset to) const {
    while (from < to) {
      const GuestOffset stop = std::min(to, from.aligned_down(kSectorSize) + kCopyBufferSize);
      const GuestOffset new_from = std::clamp(start_, from, stop);
      const GuestOffset new_to = std::clamp(end_, from, stop);
      const Buffer buffer(stop - from);
      co_await chain_.read(from, buffer.bytes().first(new_from - from));
      co_await chain_.read(new_to, buffer.bytes().last(stop - new_to));
      const Bytes middle = buffer.bytes().subspan(new_from - from, new_to - new_from);
      if (content_.data == nullptr) {
        zero_bytes(middle);
      } else if (!middle.empty()) {
        copy_bytes({content_.data + (new_from - start_), middle.size()}, middle);
      }
      co_await put_bytes(destination_of(from), buffer.bytes());
      from = stop;
    }
  }

  const BackingChain& chain_;
  Allocation& space_;
  const Content content_;
  const GuestOffset start_;
  const GuestOffset end_;
};

// Stores a prefix of the content in newly allocated space, and returns its length.
Task<uint64_t> relocate(const BackingChain& chain, GuestOffset offset, Content content) {
  ClusterAllocator& allocator = allocator_of(chain);
  Allocation space = co_await allocator.allocate(offset, content.length);
  const uint64_t covered = std::min(content.length, space.guest + space.length - offset);
  const Filler filler(chain, space, offset, content.first(covered));
  // The space is linked only once it is full. A commit may write the new entry at any time after
  // link(), and a crash would then expose whatever the space held before.
  std::exception_ptr failure = co_await failure_of(filler.fill());
  if (!failure) failure = co_await failure_of(allocator.link(space));
  if (failure) {
    co_await failure_of(allocator.abandon(space));  // If this fails too, the space only leaks.
    std::rethrow_exception(failure);
  }
  co_return covered;
}

}  // namespace

ClusterAllocator& allocator_of(const BackingChain& chain) {
  ClusterAllocator* allocator = chain.top().writer()->allocator();
  DISKPORT_ASSERT(allocator != nullptr);
  return *allocator;
}

Task<uint64_t> overwrite(const BackingChain& chain, GuestOffset offset, Content content) {
  DISKPORT_ASSERT(content.length != 0);
  Layer& layer = chain.top();
  // A task starts only when it is awaited. So if map() or check_overwrite() throws, none of the
  // writes collected here is in flight.
  boost::container::small_vector<Task<>, 1> writes;
  uint64_t done = 0;
  for (bool more = true; more;) {
    const Extent extent = co_await layer.map(offset + done, content.length - done);
    if (extent.is_overwritable()) {
      // A corrupt entry may point at metadata, so this has to come before the write.
      layer.writer()->check_overwrite(extent);
      const Destination to{extent.file, extent.cipher, extent.host, offset + done};
      writes.push_back(put(to, content.after(done).first(extent.length)));
      done += extent.length;
    }
    more = extent.is_overwritable() && done < content.length;
    if (!more || writes.size() == kMaxParallelWrites) {
      co_await when_all(std::span(writes.data(), writes.size()));
      writes.clear();
    }
  }
  co_return done;
}

Task<uint64_t> store_some(const BackingChain& chain, GuestOffset offset, Content content) {
  DISKPORT_ASSERT(content.length != 0);
  const Extent extent = co_await chain.top().map(offset, content.length);
  if (!extent.is_overwritable()) co_return co_await relocate(chain, offset, content);
  co_return co_await overwrite(chain, offset, content);
}

Task<> store(const BackingChain& chain, GuestOffset offset, Content content) {
  for (uint64_t done = 0; done < content.length;) {
    done += co_await store_some(chain, offset + done, content.after(done));
  }
}

}  // namespace diskport
