// The layers of a save. Each parser starts at its layer's first byte and ends behind its last.
#pragma once

#include "formats/xen/collector.h"

namespace diskport::xen {

inline constexpr std::string_view kLibxlMagic = "LibxlFmt";
inline constexpr std::string_view kLibxcMagic = "\xff\xff\xff\xff\xff\xff\xff\xffXENF";

bool starts_with_signature(std::string_view head);

// Any wrapper and all within it. With no signature, a bare legacy image.
Task<> parse_save(Collector& save);

Task<> parse_libxl(Collector& save);

// A libxc stream, which a libxl stream interrupts at each checkpoint.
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

// A libxc stream with no libxl stream around it.
Task<> parse_libxc(Collector& save);

// What follows the image header of version 1.
Task<> parse_draft_b(Collector& save, std::endian order);

// The body of a PAGE_DATA record, as far as its pages.
Task<std::vector<Page>> take_page_data_head(Collector& save, uint32_t length, std::endian order);

// How a legacy HVM image ends.
enum class LegacyTail : uint8_t {
  kQemuRecord,       // one of Xen's three forms; checkpoints may follow
  kXenServerRecord,  // old XenServer's form
  kInWrapper,        // the wrapper has QEMU's state
};

Task<> parse_legacy(Collector& save, LegacyTail tail);

// The framing that libxl and libxc records share.
struct RecordHeader {
  bool is_optional() const { return (type & 0x8000'0000) != 0; }

  uint32_t type = 0;
  uint32_t length = 0;
};

inline Task<RecordHeader> take_record_header(SaveReader& in, std::endian order) {
  in.begin_item();
  Fields fields = co_await in.take(8, order, "a record's header");
  co_return RecordHeader{fields.u32(), fields.u32()};
}

inline Task<HostRange> skip_padding(SaveReader& in, uint32_t length) {
  return in.skip(align_up(length, 8) - length, "a record's padding");
}

}  // namespace diskport::xen
