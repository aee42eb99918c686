// A save consists of nested formats: usually a toolstack's wrapper, around a libxl stream, around a
// libxc stream. Each parser starts at the first byte of its format and stops after the last.
#pragma once

#include "formats/xen/collector.h"

namespace diskport::xen {

inline constexpr std::string_view kLibxlMagic = "LibxlFmt";
inline constexpr std::string_view kLibxcMagic = "\xff\xff\xff\xff\xff\xff\xff\xffXENF";

// The records of libxl and libxc streams are padded to a multiple of this.
inline constexpr uint64_t kRecordAlignment = 8;
// A record about one vCPU starts with its 32-bit number and 4 reserved bytes.
inline constexpr uint32_t kVcpuHeaderSize = 8;

// The guest types in a libxc domain header.
inline constexpr uint32_t kLibxcGuestPv = 1;
inline constexpr uint32_t kLibxcGuestHvm = 2;

bool starts_with_signature(std::string_view head);

// Parses a whole save. One that has no known signature is taken for a bare legacy image.
Task<> parse_save(Collector& save);

Task<> parse_libxl(Collector& save);

// Parses a libxc stream. parse_records() stops at each checkpoint, because an enclosing libxl
// stream has records of its own there.
class LibxcParser {
 public:
  enum class Stop : uint8_t { kEnd, kCheckpoint };

  explicit LibxcParser(Collector& save) : save_(save) {}

  Task<> parse_headers();
  Task<Stop> parse_records();

 private:
  Task<> parse_body(uint32_t type, uint32_t length);

  Collector& save_;
  std::endian order_ = std::endian::little;
  bool is_draft_b_ = false;
};

// Parses a libxc stream that has no libxl stream around it.
Task<> parse_libxc(Collector& save);

// Parses what follows the image header in a libxc stream of version 1.
Task<> parse_draft_b(Collector& save, std::endian order);

// Reads the body of a PAGE_DATA record up to where the pages' data starts, and returns the pages.
Task<std::vector<Page>> take_page_data_head(Collector& save, uint32_t length, std::endian order);

// How a legacy HVM image ends.
enum class LegacyTail : uint8_t {
  kQemuRecord,  // QEMU's state follows in one of Xen's three forms, and then maybe checkpoints.
  kXenServerRecord,  // QEMU's state follows in old XenServer's form.
  kInWrapper,        // QEMU's state is in the wrapper.
};

Task<> parse_legacy(Collector& save, LegacyTail tail);

// The framing that libxl and libxc records share.
struct RecordHeader {
  static constexpr uint64_t kSize = 8;
  static constexpr uint32_t kOptionalBit = 0x8000'0000;

  bool is_optional() const { return (type & kOptionalBit) != 0; }

  uint32_t type = 0;
  uint32_t length = 0;
};

inline Task<RecordHeader> take_record_header(SaveReader& in, std::endian order) {
  in.begin_item();
  Fields fields = co_await in.take(RecordHeader::kSize, order, "a record's header");
  co_return RecordHeader{fields.u32(), fields.u32()};
}

inline Task<HostRange> skip_padding(SaveReader& in, uint32_t length) {
  return in.skip(align_up(length, kRecordAlignment) - length, "a record's padding");
}

}  // namespace diskport::xen
