#pragma once

#include <map>
#include <optional>
#include <string>

#include "io/base/endian.h"
#include "io/base/host_range.h"

namespace diskport::xen {

inline constexpr uint32_t kX86PageShift = 12;
inline constexpr uint64_t kX86PageSize = uint64_t{1} << kX86PageShift;
inline constexpr uint32_t kMaxPageShift = 21;  // Only draft B allows pages over 4 KiB.

// The size of the vcpu_guest_context of a 32-bit and of a 64-bit PV guest.
inline constexpr uint64_t kPvContextSize32 = 2800;
inline constexpr uint64_t kPvContextSize64 = 5168;

// Everything that a save says about its guest, except where the pages are stored. A pfn (page frame
// number) is a guest physical address divided by the page size.
struct Guest {
  struct Numbers {
    Le32 xen_major{};  // 0 if unknown
    Le32 xen_minor{};
    Le32 page_shift = kX86PageShift;
    Le64 page_end{};  // one past the highest pfn that has data
    Le64 pages{};
    Le64 checkpoints{};
  };

  // No save that the scanner accepts comes near this.
  static constexpr uint64_t kMaxEncodedSize = 16 * kMiB;

  ByteVector encode() const;
  // Returns nothing if the bytes are not what encode() makes.
  static std::optional<Guest> decode(ConstBytes bytes);

  uint64_t page_size() const { return uint64_t{1} << numbers.page_shift; }
  uint64_t address_span() const { return numbers.page_end * page_size(); }
  // Returns the most pages for which the size of the memory still fits in a signed 64-bit number.
  uint64_t max_pages() const { return uint64_t{INT64_MAX} >> numbers.page_shift; }

  Numbers numbers;
  std::string type;                 // "x86 PV" or "x86 HVM"
  std::vector<std::string> layers;  // the nested formats of the save, outermost first
  std::map<std::string, HostRange> parts;
  std::map<uint32_t, uint64_t> cr3;  // by vCPU
  std::map<std::string, std::string> xenstore;
};

}  // namespace diskport::xen
