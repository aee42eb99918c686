#include "formats/tar/tar_driver.h"

#include "formats/tar/header.h"
#include "formats/tar/member_reader.h"
#include "io/base/byte_reader.h"
#include "io/base/text.h"

namespace diskport::tar {
namespace {

// This is how far a compressed archive is decoded just to see what it holds.
constexpr uint64_t kMaxPeek = kMiB;

ByteVector encode_members(const std::vector<Member>& members) {
  ByteVector bytes;
  for (const Member& member : members) {
    append_counted(bytes, member.name);
    append(bytes, bytes_of(Le64(member.size)));
    append_counted(bytes, as_text(bytes_of_array(member.pieces)));
  }
  return bytes;
}

MemberList decode_members(const ImageFiles& files, ConstBytes bytes) {
  MemberList list;
  for (ByteReader reader(bytes); reader.remaining() != 0;) {
    Member member{std::string(reader.take_counted_text()), reader.take<Le64>()};
    uint64_t end = 0;
    for (const Member::Piece& piece :
         array_in<Member::Piece>(as_bytes(reader.take_counted_text()))) {
      if (piece.start < end || !fits(piece.start, piece.length, member.size) ||
          piece.offset > File::kUnknownSize)
        files.index->report_damage();
      member.pieces.push_back(piece);
      end = piece.start + piece.length;
    }
    if (!reader.ok() || member.size > kMaxReadOnlySize) files.index->report_damage();
    list.add(std::move(member), *files.file);
  }
  return list;
}

class TarDriver : public ContainerDriver {
 public:
  using ContainerDriver::ContainerDriver;

  bool resembles(ConstBytes head) const override {
    const auto header = ByteReader(head).take<Header>();
    // The format of Unix V7 has no magic.
    const bool is_v7 =
        is_all_zero(header.magic) && header.name.front() != 0 && number_in(header.size);
    return (is_v7 || as_text(header.magic).starts_with("ustar")) && header.has_right_checksum();
  }

  Task<Scan> scan(File& file, IndexFile& index, bool /*salvage*/) const final {
    const MemberList list = co_await read_members(file, UINT64_MAX);
    const ByteVector encoded = encode_members(list.members);
    Scan scan;
    scan.details = co_await index.append(encoded);
    scan.damage = list.damage;
    co_return scan;
  }

  Task<MemberList> list_members(ImageFiles files) const final {
    const bool is_peek = files.file->size() == File::kUnknownSize;
    if (!files.index) co_return co_await read_members(*files.file, is_peek ? kMaxPeek : UINT64_MAX);
    const Buffer encoded = co_await files.index->read(files.scan.details);
    co_return decode_members(files, encoded.bytes());
  }
};

class OvaDriver final : public TarDriver {
 public:
  using TarDriver::TarDriver;

  bool resembles(ConstBytes head) const override {
    return TarDriver::resembles(head) &&
           lower_case(ByteReader(head).take<Header>().full_name()).ends_with(".ovf");
  }
};

}  // namespace

const Driver& driver() {
  static const TarDriver instance("tar", {".tar", ".tgz", ".txz", ".tbz2", ".box"});
  return instance;
}

const Driver& ova_driver() {
  static const OvaDriver instance("ova", {".ova"});
  return instance;
}

}  // namespace diskport::tar
