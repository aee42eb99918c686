#include "io/file/range_location.h"

#include "io/file/forwarding_file.h"
#include "io/file/pipe.h"

namespace diskport {
namespace {

// To the code above, this behaves like a block device. No call reaches a byte outside the range.
class RangeFile final : public ForwardingFile {
 public:
  RangeFile(std::shared_ptr<File> whole, uint64_t start, uint64_t size)
      : ForwardingFile(std::move(whole)), start_(start), size_(size) {}

  uint64_t size() const override { return size_; }
  Task<size_t> read_some(HostOffset offset, Bytes into) override {
    const uint64_t length = length_within(offset, into.size());
    if (length == 0) co_return 0;
    co_return co_await inner().read_some(offset + start_, into.first(length));
  }
  Task<FileExtent> extent_at(HostOffset offset, uint64_t length) override {
    const uint64_t within = length_within(offset, length);
    if (within == 0) co_return FileExtent{.length = length, .is_hole = false};
    co_return co_await inner().extent_at(offset + start_, within);
  }
  ReadableExtent readable_extent(HostOffset offset, uint64_t length) const override {
    const uint64_t within = length_within(offset, length);
    if (within == 0) return {.length = length, .is_lost = true};
    return inner().readable_extent(offset + start_, within);
  }
  Task<> prefetch(HostOffset offset, uint64_t length) override {
    const uint64_t within = length_within(offset, length);
    if (within != 0) co_await inner().prefetch(offset + start_, within);
  }
  Task<bool> try_splice(HostOffset offset, uint64_t length, Pipe& pipe) override {
    // The shifted range may touch one page more, for which the pipe may have no room.
    if (length_within(offset, length) != length || length > pipe.room_for(offset + start_))
      co_return false;
    co_return co_await inner().try_splice(offset + start_, length, pipe);
  }

  Task<> write(HostOffset offset, ConstBytes data) override {
    co_await inner().write(changed_at(offset, data.size()), data);
  }
  Task<bool> try_zero(HostOffset offset, uint64_t length, AllocationMode allocation_mode) override {
    co_return co_await inner().try_zero(changed_at(offset, length), length, allocation_mode);
  }
  Task<> discard(HostOffset offset, uint64_t length) override {
    const uint64_t within = length_within(offset, length);
    if (within != 0) co_await inner().discard(offset + start_, within);
  }
  bool is_resizable() const override { return false; }
  Task<> resize(uint64_t size, AllocationMode /*allocation_mode*/) override {
    changed_at(HostOffset(0), size);
    co_return;
  }

 private:
  uint64_t length_within(HostOffset offset, uint64_t length) const {
    return SubRange{offset.value(), length}.size_in(size_);
  }

  // Returns where a change goes in the whole file, or fails if it does not fit into the range.
  HostOffset changed_at(HostOffset offset, uint64_t length) const {
    if (!fits(offset.value(), length, size_))
      fail(ENOSPC, "{}: its range of {} bytes at {} is full; give it a larger size", name(), size_,
           start_);
    return offset + start_;
  }

  const uint64_t start_;
  const uint64_t size_;
};

class RangeLocation final : public Location {
 public:
  RangeLocation(LocationPtr whole, SubRange range) : whole_(std::move(whole)), range_(range) {}

  const std::string& name() const override { return whole_->name(); }
  const std::string& canonical_name() const override { return whole_->canonical_name(); }
  Kind kind() const override { return whole_->is_directory() ? Kind::kOther : whole_->kind(); }
  bool is_remote() const override { return whole_->is_remote(); }
  bool is_range() const override { return true; }
  bool is_read_only() const override { return whole_->is_read_only(); }
  FileId id() const override {
    return fmt::format("range:{}:{}:{}", range_.offset, range_.size_in(UINT64_MAX), whole_->id());
  }
  // The ranges of one file have the same name, so their stamps must differ.
  FileStamp stamp() const override {
    FileStamp stamp = whole_->stamp();
    stamp.size = range_.size_in(stamp.size);
    stamp.content_version ^= range_.offset;
    return stamp;
  }
  uint64_t allocated_size() const override { return whole_->allocated_size(); }
  std::optional<Permissions> permissions() const override { return whole_->permissions(); }
  bool is_public_from(const std::string& directory) const override {
    return whole_->is_public_from(directory);
  }

  std::shared_ptr<File> open(const FileOptions& options) const override {
    std::shared_ptr<File> file = whole_->open(options);
    const uint64_t total = file->size();
    if (!fits(range_.offset, range_.size.value_or(0), total)) {
      fail(EINVAL, "{}: it has only {} bytes; correct the offset or the size", name(), total);
    }
    return std::make_shared<RangeFile>(std::move(file), range_.offset, range_.size_in(total));
  }
  bool is_lockable(bool for_writing) const override { return whole_->is_lockable(for_writing); }
  bool is_being_written() const override { return whole_->is_being_written(); }

  LocationPtr resolve(const std::string& name, Fallback fallback) const override {
    return whole_->resolve(name, fallback);
  }
  bool is_beside(const Location& other) const override { return whole_->is_beside(other); }

  std::vector<std::string> names_in(const std::string& directory) const override {
    return whole_->names_in(directory);
  }

 private:
  const LocationPtr whole_;
  const SubRange range_;
};

}  // namespace

SubRange SubRange::narrowed_to(SubRange inner) const {
  if (!fits(inner.offset, inner.size.value_or(0), size_in(INT64_MAX)))
    fail(EINVAL, "an offset or a size goes past the end of the range that it is in; correct it");
  if (size && !inner.size) inner.size = *size - inner.offset;
  return {offset + inner.offset, inner.size};
}

LocationPtr range_of(LocationPtr whole, SubRange range) {
  if (range.is_whole()) return whole;
  return std::make_shared<RangeLocation>(std::move(whole), range);
}

}  // namespace diskport
