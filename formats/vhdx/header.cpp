#include "formats/vhdx/header.h"

#include "formats/driver/metadata_reading.h"
#include "io/base/byte_reader.h"
#include "io/base/compression.h"

namespace diskport::vhdx {

bool is_sealed(ByteVector structure, std::string_view signature) {
  ByteReader reader(structure);
  const bool has_signature = reader.take_text(signature.size()) == signature;
  const uint32_t checksum = reader.take<Le32>();
  if (!has_signature || !reader.ok()) return false;
  zero_bytes(Bytes(structure).subspan(signature.size(), sizeof checksum));
  return crc32c_of(structure) == checksum;
}

Task<Header> read_header(File& file) {
  static constexpr std::array kOffsets{64 * kKiB, 128 * kKiB};
  const ByteVector start = co_await read_metadata(file, 0, kFileSignature.size(), "signature");
  if (as_text(start) != kFileSignature)
    fail(EINVAL, "{}: it is not a VHDX; {}", file.name(), Remedy::kProbeFormat);
  std::optional<Header> current;
  for (const uint64_t offset : kOffsets) {
    const ByteVector bytes = co_await read_metadata(file, offset, 4 * kKiB, "header");
    const auto header = ByteReader(bytes).take<Header>();
    if (is_sealed(bytes, "head") && (!current || header.sequence_number > current->sequence_number))
      current = header;
  }
  if (!current) fail_as_damaged(file, "both of its headers fail their checksums");
  if (current->version != 1 || (current->log_version != 0 && !current->log_guid.is_nil())) {
    fail(ENOTSUP,
         "{}: VHDX version {} with log version {} is not supported; convert it with Convert-VHD",
         file.name(), current->version.value(), current->log_version.value());
  }
  co_return *current;
}

}  // namespace diskport::vhdx
