#include "formats/volumes/lvm_label.h"

#include <array>

#include "io/base/byte_reader.h"
#include "io/base/compression.h"
#include "io/base/error.h"
#include "io/base/text.h"

namespace diskport::lvm {
namespace {

constexpr uint64_t kLabelSectors = 4;  // The label is in one of the first so many.
constexpr size_t kMaxAreas = 2;
constexpr uint64_t kMaxTextSize = 16 * kMiB;

struct LabelHeader {
  std::array<uint8_t, 8> signature;
  Le64 own_sector;
  Le32 checksum;  // of the rest of the sector
  Le32 body_offset;
  std::array<uint8_t, 8> type;
};

// Two lists of areas follow this, for data and for metadata. Each ends with an offset of 0.
struct LabelBody {
  std::array<uint8_t, 32> id;
  Le64 size;
};

struct Area {
  Le64 offset;
  Le64 size;
};

// The first sector of a metadata area. The rest is a ring buffer for the text.
struct AreaHeader {
  static constexpr uint32_t kIsIgnored = 1;

  Le32 checksum;  // of the rest of the sector
  std::array<uint8_t, 16> signature;
  Le32 version;
  Area area;
  Area text;  // Its offset counts from the start of the area.
  Le32 text_checksum;
  Le32 flags;
};

std::vector<Area> take_areas(ByteReader& reader) {
  std::vector<Area> areas;
  for (auto area = reader.take<Area>(); area.offset != 0; area = reader.take<Area>())
    areas.push_back(area);
  return areas;
}

// Returns an empty text if the area is not in use.
Task<std::string> read_text(const DiskRange& area) {
  const ByteVector sector = co_await area.read(0, kSectorSize);
  const auto header = ByteReader(sector).take<AreaHeader>();
  if (as_text(header.signature) != " LVM2 x[5A%r0N*>" || header.version != 1 ||
      checksum_of(ConstBytes(sector).subspan(sizeof header.checksum)) != header.checksum)
    fail_as<Damage>("the header of its area is invalid");
  if (header.text.offset == 0 || (header.flags & AreaHeader::kIsIgnored) != 0) co_return "";
  if (header.text.offset >= header.area.size || header.text.size > kMaxTextSize)
    fail_as<Damage>("its place or size is impossible");
  const uint64_t before_wrap =
      std::min<uint64_t>(header.text.size, header.area.size - header.text.offset);
  ByteVector text = co_await area.read(header.text.offset, before_wrap);
  const ByteVector rest = co_await area.read(kSectorSize, header.text.size - before_wrap);
  append(text, rest);
  if (checksum_of(text) != header.text_checksum) fail_as<Damage>("it fails its checksum");
  co_return std::string(up_to_nul(as_text(text)));
}

// Returns the bytes from the LabelBody on.
ConstBytes find_label_body(ConstBytes sectors) {
  for (uint64_t number = 0; number < kLabelSectors; ++number) {
    const ConstBytes sector = sectors.subspan(number * kSectorSize, kSectorSize);
    const auto header = ByteReader(sector).take<LabelHeader>();
    if (as_text(header.signature) == "LABELONE" && as_text(header.type) == "LVM2 001" &&
        header.own_sector == number && header.body_offset < kSectorSize &&
        checksum_of(sector.subspan(offsetof(LabelHeader, body_offset))) == header.checksum)
      return sector.subspan(header.body_offset);
  }
  fail_as<Damage>("its LVM label is damaged");
}

}  // namespace

// It is CRC-32 with another initial value and without the final inversion.
uint32_t checksum_of(ConstBytes bytes) { return ~crc32_of(bytes, ~uint32_t{0xf597a6cf}); }

Task<Label> read_label(const DiskRange& volume) {
  const ByteVector sectors = co_await volume.read(0, kLabelSectors * kSectorSize);
  ByteReader reader(find_label_body(sectors));
  Label label;
  label.id = as_text(reader.take<LabelBody>().id);
  take_areas(reader);  // The text also says where the data is.
  std::vector<Area> areas = take_areas(reader);
  areas.resize(std::min(areas.size(), kMaxAreas));
  for (const Area& place : areas) {
    const DiskRange area = volume.subrange(place.offset, place.size);
    try {
      std::string text = co_await read_text(area);
      if (!text.empty()) label.texts.push_back(std::move(text));
    } catch (const Damage& error) {
      label.problem = fmt::format("its LVM metadata is damaged: {}", error.what());
    }
  }
  co_return label;
}

}  // namespace diskport::lvm
