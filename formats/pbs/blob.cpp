#include "formats/pbs/blob.h"

#include "io/base/byte_reader.h"
#include "io/base/compression.h"
#include "io/crypto/gcm.h"

namespace diskport::pbs {
namespace {

struct BlobKind {
  uint64_t magic;
  bool is_compressed;
  bool is_encrypted;
};

constexpr std::array kBlobKinds{
    BlobKind{0x42ab3807be8370a1, false, false}, BlobKind{0x31b958426fb6a37f, true, false},
    BlobKind{0x7b6785be222d4cf0, false, true}, BlobKind{0xe6591bbf0bbfd80b, true, true}};

struct Encryption {
  std::array<uint8_t, 16> iv;
  GcmTag tag;
};

const BlobKind* find_blob_kind(uint64_t magic) {
  const auto* kind = std::ranges::find(kBlobKinds, magic, &BlobKind::magic);
  return kind == kBlobKinds.end() ? nullptr : kind;
}

}  // namespace

bool is_blob(ConstBytes head) { return find_blob_kind(ByteReader(head).take<Be64>()) != nullptr; }

size_t decode_blob(Bytes stored, const Key* key, Bytes out) {
  ByteReader reader(stored);
  const BlobKind* kind = find_blob_kind(reader.take<Be64>());
  const uint32_t crc = reader.take<Le32>();
  const auto encryption =
      kind != nullptr && kind->is_encrypted ? reader.take<Encryption>() : Encryption{};
  if (kind == nullptr || !reader.ok()) throw BadBlob("has no valid header");
  if (kind->is_encrypted != (key != nullptr))
    throw BadBlob(kind->is_encrypted ? "is encrypted, but should not be"
                                     : "should be encrypted, but is not");

  const Bytes payload = stored.last(reader.remaining());
  if (crc32_of(payload) != crc) throw BadBlob("fails its CRC");
  if (key != nullptr && !decrypt_gcm(key->cipher_key(), encryption.iv, encryption.tag, payload))
    throw BadBlob("fails its authentication");
  if (kind->is_compressed) {
    const std::optional<size_t> size = decode_zstd(payload, out);
    if (!size) throw BadBlob("is too large or cannot be decompressed");
    return *size;
  }
  if (payload.size() > out.size()) throw BadBlob("is too large");
  copy_bytes(payload, out);
  return payload.size();
}

}  // namespace diskport::pbs
