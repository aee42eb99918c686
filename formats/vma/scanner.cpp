#include "formats/vma/scanner.h"

#include "formats/driver/block_map.h"
#include "formats/vma/cluster_entry.h"
#include "formats/vma/extent_header.h"
#include "io/base/byte_reader.h"

namespace diskport::vma {
namespace {

class Scanner {
 public:
  Scanner(File& file, IndexFile& index, const Header& header)
      : file_(file), header_(header), map_(index, file.name()), position_(header.size) {}

  Task<Scan> run(bool salvage) {
    for (bool more = true; more;) {
      const Step step = co_await take_extent();
      more = step == Step::kTaken;
      if (step == Step::kDamaged && salvage) more = co_await skip_to_next_header();
    }
    if (position_.value() > file_.size()) note_damage("the archive ends inside an extent's data");
    if (!has_listed_all()) note_damage("the archive ends before all clusters have been listed");
    scan_.map = co_await map_.finish();
    co_return std::move(scan_);
  }

 private:
  enum class Step : uint8_t { kTaken, kDamaged, kEnd };

  void note_damage(std::string_view cause) {
    if (scan_.damage.empty()) scan_.damage = cause;
  }

  bool has_listed_all() const {
    return std::ranges::all_of(header_.devices, [this](const Device& device) {
      return device.is_vm_state() || listed_[device.id] == device.clusters();
    });
  }

  Task<Step> take_extent() {
    ExtentHeader extent{};
    const size_t got = co_await file_.read_some(position_, writable_bytes_of(extent));
    if (position_.value() >= file_.size()) co_return Step::kEnd;
    if (file_.readable_extent(position_, 1).is_lost && has_listed_all()) co_return Step::kEnd;
    const std::string_view fault = got < sizeof extent ? "is cut short" : fault_in(extent);
    if (!fault.empty()) {
      note_damage(fmt::format("the extent header at offset {} {}", position_, fault));
      if (got == sizeof extent && extent.uuid != header_.uuid) co_await distrust_last_extent();
      last_extent_.clear();
      co_return Step::kDamaged;
    }
    last_extent_.clear();
    position_ += sizeof extent;
    for (const Slot& slot : extent.slots) {
      if (slot.device == 0) continue;
      const StoredCluster stored{position_, slot.mask};
      position_ += stored.stored_bytes();
      const Device& device = *header_.find_device(slot.device);
      if (slot.cluster >= device.clusters()) continue;  // surplus vmstate
      Le64* entry = co_await map_.entry(cluster_key(slot.device, slot.cluster));
      if (*entry == kUnlisted) {
        *entry = stored.pack();
        if (stored.mask != 0)
          last_extent_.emplace_back(cluster_key(slot.device, slot.cluster), stored);
        ++listed_[slot.device];
      } else {
        *entry = kUntrusted;
        note_damage(
            fmt::format("cluster {} of {} is listed twice", slot.cluster.value(), device.name));
      }
    }
    co_return Step::kTaken;
  }

  // Where an extent header is missing, the damage may have begun in the previous extent's data.
  // That has no checksum, but two signs reveal damage. An extent header within the data means that
  // bytes were dropped. A block or more of zeros at its end means that it was overwritten, because
  // a block of zeros is never stored.
  Task<> distrust_last_extent() {
    if (last_extent_.empty() || file_.readable_extent(position_, 1).is_lost) co_return;
    const HostOffset start = last_extent_.front().second.offset;
    const Buffer data(position_ - start);
    co_await file_.read(start, data.bytes());
    const std::string_view text = as_text(data.bytes());
    const size_t zeros_from = text.find_last_not_of('\0') + 1;
    size_t trusted = text.size() - zeros_from >= kBlockSize ? zeros_from : text.size();
    if (text.find(kExtentMagic) != std::string_view::npos &&
        text.find(as_text(header_.uuid)) != std::string_view::npos)
      trusted = 0;
    for (const auto& cluster : last_extent_) {
      if (cluster.second.offset + cluster.second.stored_bytes() <= start + trusted) continue;
      Le64* entry = co_await map_.entry(cluster.first);
      *entry = kUntrusted;
    }
  }

  // Returns what is wrong with an extent header, or an empty string if it is valid.
  std::string_view fault_in(const ExtentHeader& extent) const {
    if (position_.value() > StoredCluster::kMaxOffset - kGiB) return "lies past 256 TiB";
    return extent.fault(header_);
  }

  // Moves to the next valid extent header. Returns false if the file has no more.
  Task<bool> skip_to_next_header() {
    const Buffer window(64 * kKiB);
    for (position_ += 1; position_.value() < file_.size();) {
      const size_t got = co_await file_.read_some(position_, window.bytes());
      const ConstBytes bytes = window.bytes().first(got);
      for (size_t at = 0; (at = as_text(bytes).find(kExtentMagic, at)) < got; ++at) {
        if (!fault_in(ByteReader(bytes.subspan(at)).take<ExtentHeader>()).empty()) continue;
        position_ += at;
        co_return true;
      }
      if (got < window.size()) break;
      // The windows overlap, so that a header which one of them cuts is whole in the next.
      position_ += got - (sizeof(ExtentHeader) - 1);
    }
    co_return false;
  }

  File& file_;
  const Header& header_;

  std::array<uint64_t, kHeaderSlots> listed_{};  // how many clusters of each device have been seen
  BlockMapBuilder map_;
  HostOffset position_;
  // The clusters of the previous extent that have data, each with its key in map_.
  std::vector<std::pair<uint64_t, StoredCluster>> last_extent_;
  Scan scan_;
};

}  // namespace

Task<Scan> scan_extents(File& file, IndexFile& index, bool salvage) {
  const ByteVector header_bytes = co_await read_header_bytes(file);
  const Header header = parse_header(file, header_bytes);
  Scanner scanner(file, index, header);
  Scan scan = co_await scanner.run(salvage);
  scan.details = co_await index.append(header_bytes);
  co_return scan;
}

}  // namespace diskport::vma
