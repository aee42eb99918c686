#include "formats/vhd/headers.h"

#include <numeric>

#include "formats/driver/metadata_reading.h"
#include "formats/driver/table_scan.h"
#include "io/base/text.h"

namespace diskport::vhd {
namespace {

constexpr uint64_t kMaxBlockSize = 256 * kMiB;
constexpr uint64_t kMaxLocatorLength = 64 * kKiB;

template <typename Summed>
bool has_right_checksum(Summed summed) {
  const uint32_t stored = std::exchange(summed.checksum, 0);
  const ConstBytes bytes = bytes_of(summed);
  return stored == ~std::accumulate(bytes.begin(), bytes.end(), uint32_t{0});
}

// The guest can write both the first sector of a fixed disk and the last of a dynamic one that is
// cut. So a footer that says "fixed" overrules the first sector only if it fits the file's size.
std::optional<Footer> choose_footer(const Footer& first, const std::optional<Footer>& last,
                                    uint64_t file_size) {
  const bool has_first = first.is_intact() && first.type != Footer::kFixed;
  if (!last || !last->is_intact()) return has_first ? std::optional(first) : std::nullopt;
  const bool ends_fixed_disk =
      last->type == Footer::kFixed && file_size - last->current_size <= sizeof(Footer);
  return has_first && !ends_fixed_disk ? first : last;
}

std::string path_in_locator(const File& file, std::string_view platform, std::string_view content) {
  if (platform != "MacX") return decode_utf16(file, content, "UTF-16LE", "parent locator");
  for (const std::string_view prefix : {"file://", "localhost"}) {
    if (content.starts_with(prefix)) content.remove_prefix(prefix.size());
  }
  return percent_decoded(up_to_nul(content));
}

}  // namespace

bool Footer::is_intact() const {
  // Early versions of Xen hid a parent without updating its checksum.
  Footer before_hiding = *this;
  before_hiding.is_hidden = 0;
  return as_text(cookie) == kFooterCookie &&
         (has_right_checksum(*this) || has_right_checksum(before_hiding));
}

uint64_t Footer::geometry_size() const {
  constexpr uint64_t kMaxGeometry = uint64_t{65535} * 16 * 255;
  const uint64_t sectors = uint64_t{cylinders} * heads * sectors_per_track;
  return sectors != 0 && sectors < kMaxGeometry ? sectors * kSectorSize : current_size.value();
}

// Virtual PC gives its guests only what the geometry covers, and QEMU does so under the name
// "qemu". Neither resizes a disk, and the programs that do leave the name but go by the size.
uint64_t Footer::disk_size() const {
  const bool follows_geometry = as_text(creator) == "vpc " || as_text(creator) == "qemu";
  if (!follows_geometry || current_size != original_size) return current_size;
  // Up to version 2.2, QEMU rounded up the geometry of a fixed disk, but not its file.
  return type == kFixed ? std::min(geometry_size(), current_size.value()) : geometry_size();
}

// QEMU ignores a parent and the bitmaps of sectors, which Xen relies on. Before version 10, it also
// goes by the geometry unless it knows the creator.
bool Footer::is_misread_by_qemu() const {
  const std::string_view name = as_text(creator);
  const bool is_known = name == "win " || name == "qem2" || name == "d2v " || name == "CTXS";
  return type == kDifferencing || is_of_xen() || (!is_known && geometry_size() != disk_size());
}

std::optional<Footer> footer_in(ConstBytes tail) {
  for (const size_t start : {0, 1}) {
    if (!as_text(tail).substr(start).starts_with(kFooterCookie)) continue;
    Footer footer{};
    copy_bytes(tail.subspan(start), writable_bytes_of(footer));
    return footer;
  }
  return std::nullopt;
}

Task<std::optional<Footer>> read_footer(File& file) {
  const auto first = co_await read_struct<Footer>(file, 0, "first sector");
  const uint64_t file_size = file.size();
  std::optional<Footer> last;
  if (file_size != File::kUnknownSize &&
      !file.readable_extent(HostOffset(file_size - 1), 1).is_lost) {
    const auto tail = co_await read_struct<Footer>(file, file_size - sizeof(Footer), "footer");
    last = footer_in(bytes_of(tail));
  }
  const std::optional<Footer> footer = choose_footer(first, last, file_size);
  if (!footer && file_size == File::kUnknownSize) co_return std::nullopt;
  if (!footer) {
    fail_as<DamagedArchive>(
        "{}: damaged: it has no intact VHD footer; use another copy, or {} if it is a fixed disk",
        file.name(), Remedy::kRawFormat);
  }
  if (footer->type < Footer::kFixed || footer->type > Footer::kDifferencing)
    fail_as_damaged(file, fmt::format("it has the unknown disk type {}", footer->type.value()));
  if (footer->disk_size() > kMaxReadOnlySize) fail_as_damaged(file, "its size is absurd");
  if (footer->type == Footer::kFixed)
    require_within(file, footer->disk_size(), sizeof(Footer) - 1, "disk");
  co_return footer;
}

Task<DynamicHeader> read_dynamic_header(File& file, const Footer& footer) {
  const auto header = co_await read_struct<DynamicHeader>(file, footer.header_offset, "header");
  if (as_text(header.cookie) != "cxsparse" || !has_right_checksum(header))
    fail_as_damaged(file, "its dynamic disk header is missing or fails its checksum");
  if (!std::has_single_bit(header.block_size.value()) || header.block_size < kSectorSize ||
      header.block_size > kMaxBlockSize)
    fail_as_damaged(file, "its block size is not a power of two from 512 bytes to 256 MiB");
  const uint64_t blocks = divide_up(footer.disk_size(), header.block_size);
  if (blocks > header.bat_entries || header.bat_offset < sizeof(Footer) ||
      !is_aligned(header.bat_offset, sizeof(Be32)))
    fail_as_damaged(file, "its block allocation table is misplaced or does not cover the disk");
  require_within(file, header.bat_offset, blocks * sizeof(Be32), "block allocation table");
  co_return header;
}

Task<> require_not_encrypted(File& file, const DynamicHeader& header) {
  constexpr size_t kKeyHashFlag = 29;
  ByteVector batmap(kKeyHashFlag + 1);
  const uint64_t bat_size = align_up(uint64_t{header.bat_entries} * sizeof(Be32), kSectorSize);
  const HostOffset place(header.bat_offset + bat_size);
  if (file.readable_extent(place, 1).is_lost) co_return;
  co_await file.read_some(place, batmap);
  if (!as_text(batmap).starts_with("tdbatmap") || batmap[kKeyHashFlag] == 0) co_return;
  fail(ENOTSUP, "{}: Xen has encrypted it, which is not supported; decrypt it with `vhd-util copy`",
       file.name());
}

// A file on a logical volume is longer than its content, so the footer may be anywhere from the
// last block on. A file that is cut fails the reads of what it lacks, and needs no footer.
Task<bool> has_zeroed_end(File& file, const Footer& footer, const DynamicHeader& header) {
  const HostOffset tail(file.size() - sizeof(Footer));
  if (file.readable_extent(tail, sizeof(Footer)).is_lost) co_return false;
  ByteVector sector(sizeof(Footer));
  co_await file.read_some(tail, sector);
  if (!is_all_zero(sector)) co_return false;
  uint64_t end = 0;
  const TableVisitor find_end = [&](uint64_t /*position*/, Bytes chunk) {
    for (const uint64_t entry : array_in<Be32>(chunk)) {
      if (entry != kUnallocatedBlock)
        end = std::max(end, (entry * kSectorSize) + header.bitmap_size() + header.block_size);
    }
    return false;
  };
  const HostRange bat{HostOffset(header.bat_offset),
                      divide_up(footer.disk_size(), header.block_size) * sizeof(Be32)};
  co_await scan_table(file, bat, find_end);
  if (end == 0 || end >= file.size()) co_return false;
  // Xen pads a block to a page.
  ByteVector after((4 * kKiB) + sizeof(Footer));
  co_await file.read_some(HostOffset(end), after);
  co_return is_all_zero(after);
}

Task<ParentLink> read_parent_link(File& file, const DynamicHeader& header) {
  static constexpr std::array<std::string_view, 3> kPlatforms{"W2ru", "W2ku", "MacX"};
  ParentLink link;
  link.ids.push_back(uuid_text(header.parent_uuid));
  for (const std::string_view platform : kPlatforms) {
    for (const ParentLocator& locator : header.locators) {
      if (as_text(locator.platform) != platform || locator.length > kMaxLocatorLength) continue;
      const ByteVector content =
          co_await read_metadata(file, locator.offset, locator.length, "parent locator");
      link.paths.push_back(path_in_locator(file, platform, as_text(content)));
    }
  }
  link.paths.push_back(
      decode_utf16(file, as_text(header.parent_name), "UTF-16BE", "parent's name"));
  std::erase(link.paths, "");
  co_return link;
}

}  // namespace diskport::vhd
