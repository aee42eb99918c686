#pragma once

#include <map>
#include <optional>
#include <string>

#include "io/base/endian.h"
#include "io/base/host_range.h"

namespace diskport::xen {

// All that a save says of its guest, but for where the pages are.
struct Guest {
  struct Numbers {
    Le32 xen_major{};  // 0 if unknown
    Le32 xen_minor{};
    Le32 page_shift = 12;
    Le64 page_end{};  // one past the highest pfn that has data
    Le64 pages{};
    Le64 checkpoints{};
  };

  ByteVector encode() const;
  // Nothing if the bytes are not what encode() makes.
  static std::optional<Guest> decode(ConstBytes bytes);

  uint64_t page_size() const { return uint64_t{1} << numbers.page_shift; }
  uint64_t address_span() const { return numbers.page_end * page_size(); }
  // One more keeps the size of the memory from fitting a signed 64-bit number.
  uint64_t max_pages() const { return uint64_t{INT64_MAX} >> numbers.page_shift; }

  Numbers numbers;
  std::string type;                 // "x86 PV"
  std::vector<std::string> layers;  // outermost first
  std::map<std::string, HostRange> parts;
  std::map<uint32_t, uint64_t> cr3;  // by vCPU
  std::map<std::string, std::string> xenstore;
};

}  // namespace diskport::xen
