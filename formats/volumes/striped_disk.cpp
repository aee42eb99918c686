#include "formats/volumes/striped_disk.h"

#include <set>

#include "formats/block/raw_layer.h"

namespace diskport {
namespace {

class StripedFile final : public File {
 public:
  StripedFile(std::string name, std::vector<StripedSegment> segments)
      : name_(std::move(name)), segments_(std::move(segments)) {
    for (const StripedSegment& segment : segments_) {
      starts_.push_back(size_);
      size_ += segment.size();
      for (const DiskRange& stripe : segment.stripes) disks_.insert(stripe.disk.get());
    }
  }

  bool is_writable() const { return std::ranges::all_of(disks_, &Disk::is_writable); }
  const std::string& name() const override { return name_; }
  uint64_t size() const override { return size_; }

  Task<size_t> read_some(HostOffset offset, Bytes into) override {
    into = into.first(std::min(into.size(), size_ - std::min(size_, offset.value())));
    co_await transfer(offset, into, &Disk::read);
    co_return into.size();
  }

  Task<FileExtent> extent_at(HostOffset offset, uint64_t length) override {
    const DiskRange piece = piece_at(offset, length);
    const std::vector<BlockStatus> status = co_await piece.disk->status(piece.at(0), piece.size, 1);
    co_return FileExtent{.length = status.front().length, .is_hole = status.front().is_zero};
  }

  Task<> write(HostOffset offset, ConstBytes data) override {
    return transfer(offset, data, &Disk::write);
  }

  Task<bool> try_zero(HostOffset offset, uint64_t length, AllocationMode allocation_mode) override {
    const bool may_unmap = allocation_mode == AllocationMode::kSparse;
    co_await clear(offset, length, may_unmap ? ZeroMode::kUnmap : ZeroMode::kAllocate);
    co_return true;
  }

  Task<> discard(HostOffset offset, uint64_t length) override {
    return clear(offset, length, ZeroMode::kTrim);
  }

  Task<> sync(SyncSite /*site*/) override {
    for (Disk* disk : disks_) co_await disk->flush();
  }

 private:
  // Returns where the start of a range is stored, with as much of the range as follows it there.
  // REQUIRES: the offset is within the file.
  DiskRange piece_at(HostOffset offset, uint64_t length) const {
    const size_t index = std::ranges::upper_bound(starts_, offset.value()) - starts_.begin() - 1;
    const auto& [stripes, stripe_size] = segments_[index];
    const uint64_t chunk = (offset.value() - starts_[index]) / stripe_size;
    const uint64_t skip = (offset.value() - starts_[index]) % stripe_size;
    return stripes[chunk % stripes.size()].subrange((chunk / stripes.size() * stripe_size) + skip,
                                                    std::min(length, stripe_size - skip));
  }

  template <typename Span>
  Task<> transfer(HostOffset offset, Span bytes, Task<> (Disk::*request)(GuestOffset, Span)) {
    std::vector<Task<>> requests;
    for (uint64_t done = 0; done < bytes.size();) {
      const DiskRange piece = piece_at(offset + done, bytes.size() - done);
      requests.push_back((*piece.disk.*request)(piece.at(0), bytes.subspan(done, piece.size)));
      done += piece.size;
    }
    co_await when_all(requests);
  }

  Task<> clear(HostOffset offset, uint64_t length, ZeroMode mode) {
    for (uint64_t done = 0; done < length;) {
      const DiskRange piece = piece_at(offset + done, length - done);
      co_await piece.disk->zero(piece.at(0), piece.size, mode);
      done += piece.size;
    }
  }

  const std::string name_;
  const std::vector<StripedSegment> segments_;
  std::vector<uint64_t> starts_;  // of each segment
  std::set<Disk*> disks_;
  uint64_t size_ = 0;
};

}  // namespace

DiskRange join_segments(std::string name, std::vector<StripedSegment> segments) {
  DISKPORT_ASSERT(!segments.empty());
  if (segments.size() == 1 && segments.front().stripes.size() == 1)
    return segments.front().stripes.front();
  const auto file = std::make_shared<StripedFile>(std::move(name), std::move(segments));
  BackingChain chain({std::make_shared<RawLayer>(file, file->is_writable())}, file->size());
  return DiskRange::whole(std::make_shared<Disk>(std::move(chain)));
}

}  // namespace diskport
