#include "formats/xen/guest.h"

#include <algorithm>

#include "io/base/byte_reader.h"

namespace diskport::xen {
namespace {

void append_number(ByteVector& bytes, uint64_t number) { append(bytes, bytes_of(Le64(number))); }

// The scanner's own limits are lower.
constexpr uint64_t kMaxListLength = 1 << 14;
constexpr size_t kMaxPartName = 256;

template <typename TakeItem>
void take_list(ByteReader& reader, TakeItem take_item) {
  uint64_t count = reader.take<Le64>();
  if (count > kMaxListLength) reader.take(UINT64_MAX);
  for (; count > 0 && reader.ok(); --count) take_item();
}

bool is_possible_part(const std::pair<const std::string, HostRange>& part) {
  return part.first.size() <= kMaxPartName &&
         fits(part.second.offset.value(), part.second.length, INT64_MAX);
}

}  // namespace

ByteVector Guest::encode() const {
  ByteVector bytes;
  append(bytes, bytes_of(numbers));
  append_counted(bytes, type);
  append_number(bytes, layers.size());
  for (const std::string& layer : layers) append_counted(bytes, layer);
  append_number(bytes, parts.size());
  for (const auto& [name, range] : parts) {
    append_counted(bytes, name);
    append_number(bytes, range.offset.value());
    append_number(bytes, range.length);
  }
  append_number(bytes, cr3.size());
  for (const auto& [vcpu, value] : cr3) {
    append_number(bytes, vcpu);
    append_number(bytes, value);
  }
  append_number(bytes, xenstore.size());
  for (const auto& [key, value] : xenstore) {
    append_counted(bytes, key);
    append_counted(bytes, value);
  }
  return bytes;
}

std::optional<Guest> Guest::decode(ConstBytes bytes) {
  ByteReader reader(bytes);
  Guest guest;
  guest.numbers = reader.take<Numbers>();
  guest.type = reader.take_counted_text();
  take_list(reader, [&] { guest.layers.emplace_back(reader.take_counted_text()); });
  take_list(reader, [&] {
    HostRange& range = guest.parts[std::string(reader.take_counted_text())];
    range = {HostOffset(reader.take<Le64>()), reader.take<Le64>()};
  });
  take_list(reader, [&] {
    uint64_t& value = guest.cr3[static_cast<uint32_t>(reader.take<Le64>())];
    value = reader.take<Le64>();
  });
  take_list(reader, [&] {
    std::string& value = guest.xenstore[std::string(reader.take_counted_text())];
    value = reader.take_counted_text();
  });
  if (!reader.consumed_exactly() || guest.numbers.page_shift > kMaxPageShift ||
      guest.numbers.page_end > guest.max_pages() ||
      !std::ranges::all_of(guest.parts, is_possible_part)) {
    return std::nullopt;
  }
  return guest;
}

}  // namespace diskport::xen
