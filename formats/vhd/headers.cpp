#include "formats/vhd/headers.h"

#include <numeric>

#include "formats/driver/metadata_reading.h"
#include "io/base/charset.h"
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

std::string path_in_locator(std::string_view platform, std::string_view content) {
  if (platform != "MacX") return std::string(up_to_nul(to_utf8(content, "UTF-16LE").value_or("")));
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

// Virtual PC gives its guests only what the geometry covers, and QEMU does so under the name
// "qemu".
uint64_t Footer::disk_size() const {
  constexpr uint64_t kMaxGeometry = uint64_t{65535} * 16 * 255;
  const uint64_t sectors = uint64_t{cylinders} * heads * sectors_per_track;
  const bool follows_geometry = as_text(creator) == "vpc " || as_text(creator) == "qemu";
  return follows_geometry && sectors != 0 && sectors < kMaxGeometry ? sectors * kSectorSize
                                                                    : current_size.value();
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

Task<ParentLink> read_parent_link(File& file, const DynamicHeader& header) {
  static constexpr std::array<std::string_view, 3> kPlatforms{"W2ru", "W2ku", "MacX"};
  ParentLink link;
  link.ids.push_back(uuid_text(header.parent_uuid));
  for (const std::string_view platform : kPlatforms) {
    for (const ParentLocator& locator : header.locators) {
      if (as_text(locator.platform) != platform || locator.length > kMaxLocatorLength) continue;
      const ByteVector content =
          co_await read_metadata(file, locator.offset, locator.length, "parent locator");
      link.paths.push_back(path_in_locator(platform, as_text(content)));
    }
  }
  link.paths.emplace_back(up_to_nul(to_utf8(as_text(header.parent_name), "UTF-16BE").value_or("")));
  std::erase(link.paths, "");
  co_return link;
}

}  // namespace diskport::vhd
