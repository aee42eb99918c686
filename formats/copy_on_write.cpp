#include "formats/copy_on_write.h"

#include "io/buffer.h"
#include "io/error.h"

namespace diskport {
namespace {

constexpr size_t kMaxParallelWrites = 16;
// Writing this many zeros is no slower than any other way to get them.
constexpr uint64_t kFewZeros = 64 * kKiB;

Task<> put_zeros_fast(File& file, HostOffset host, Content content) {
  const bool zeroed = co_await file.try_zero(host, content.length, content.provision);
  if (!zeroed) fail(ENOTSUP, "{}: its file system has no fast way to zero", file.name());
}

Task<> put(File& file, HostOffset host, Content content) {
  if (content.data != nullptr) return file.write(host, {content.data, content.length});
  if (content.must_be_fast && content.length > kFewZeros)
    return put_zeros_fast(file, host, content);
  return file.zero(host, content.length, content.provision);
}

// Fills an allocation: new content in the middle, and on either side what the chain shows there.
class Filler {
 public:
  Filler(const Chain& chain, const Allocation& space) : chain_(chain), space_(space) {}

  Task<> fill(GuestOffset offset, Content content) const {
    const GuestOffset content_end = offset + content.length;
    const uint64_t head = co_await bytes_to_copy(space_.guest, offset - space_.guest);
    const uint64_t tail =
        co_await bytes_to_copy(content_end, space_.guest + space_.length - content_end);
    const GuestOffset start = head == 0 ? offset : space_.guest;

    if (head + tail != 0 && head + content.length + tail <= kCopyBufferSize) {
      const Buffer whole(head + content.length + tail);
      co_await chain_.read(start, whole.bytes().first(head));
      co_await chain_.read(content_end, whole.bytes().last(tail));
      const Bytes middle = whole.bytes().subspan(head, content.length);
      if (content.data != nullptr) {
        copy_bytes({content.data, content.length}, middle);
      } else {
        zero_bytes(middle);
      }
      co_await space_.file->write(host_of(start), whole.bytes());
      co_return;
    }
    co_await copy(start, head);
    co_await put(*space_.file, host_of(offset), content);
    co_await copy(content_end, tail);
  }

 private:
  HostOffset host_of(GuestOffset offset) const { return space_.host + (offset - space_.guest); }

  // All of a side, or none of it if the space holds the right zeros already.
  Task<uint64_t> bytes_to_copy(GuestOffset offset, uint64_t length) const {
    if (length == 0 || !space_.is_zeroed) co_return length;
    const bool zeros = co_await chain_.reads_as_zeros(offset, length);
    co_return zeros ? 0 : length;
  }

  Task<> copy(GuestOffset offset, uint64_t length) const {
    if (length == 0) co_return;
    const Buffer buffer(std::min(length, kCopyBufferSize));
    for (uint64_t done = 0; done < length; done += buffer.size()) {
      const Bytes part = buffer.bytes().first(std::min(buffer.size(), length - done));
      co_await chain_.read(offset + done, part);
      co_await space_.file->write(host_of(offset + done), part);
    }
  }

  const Chain& chain_;
  const Allocation& space_;
};

// Stores a leading part of the content in newly allocated space, and yields its length.
Task<uint64_t> relocate(const Chain& chain, GuestOffset offset, Content content) {
  ImageWriter& writer = *chain.top().writer();
  const Allocation space = co_await writer.allocate(offset, content.length);
  const uint64_t covered = std::min(content.length, space.guest + space.length - offset);
  const Filler filler(chain, space);
  std::exception_ptr failure = co_await failure_of(filler.fill(offset, content.first(covered)));
  if (!failure) failure = co_await failure_of(writer.link(space));
  if (failure) {
    co_await failure_of(writer.abandon(space));  // at worst it leaks
    std::rethrow_exception(failure);
  }
  co_return covered;
}

}  // namespace

Task<uint64_t> overwrite(const Chain& chain, GuestOffset offset, Content content) {
  Image& image = chain.top();
  boost::container::small_vector<Task<>, 1> writes;
  uint64_t done = 0;
  for (bool more = true; more;) {
    const Extent extent = co_await image.map(offset + done, content.length - done);
    if (extent.is_overwritable()) {
      image.writer()->check_overwrite(extent);
      writes.push_back(put(*extent.file, extent.host, content.after(done).first(extent.length)));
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

Task<> store(const Chain& chain, GuestOffset offset, Content content) {
  for (uint64_t done = 0; done < content.length;) {
    const Content rest = content.after(done);
    const Extent extent = co_await chain.top().map(offset + done, rest.length);
    if (extent.is_overwritable()) {
      done += co_await overwrite(chain, offset + done, rest);
    } else {
      done += co_await relocate(chain, offset + done, rest.first(extent.length));
    }
  }
}

}  // namespace diskport
