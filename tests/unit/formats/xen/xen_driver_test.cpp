// The layouts are those of Xen's libxc and libxl migration stream specifications. The legacy format
// has none, and is described in Xen's xg_save_restore.h.
#include "formats/xen/xen_driver.h"

#include <gtest/gtest.h>

#include "tests/unit/formats/scanned_archive.h"

namespace diskport::test {
namespace {

constexpr uint64_t kXenPage = 4096;

// Writes the records of an HVM guest in one byte order.
struct XenStream {
  std::string number(uint64_t value, size_t width) const {
    return is_big_endian ? big_endian(value, width) : little_endian(value, width);
  }

  std::string record(uint32_t type, const std::string& body = "") const {
    return number(type, 4) + number(body.size(), 4) + padded_to(8, body);
  }

  // The image header is always big-endian. The domain header after it says Xen 4.17.
  std::string libxc_headers(uint32_t version = 2) const {
    return repeated(8, '\xff') + "XENF" + big_endian(version, 4) +
           big_endian(is_big_endian ? 1 : 0, 2) + zero_filled(6) + number(2, 4) + number(12, 2) +
           zero_filled(2) + number(4, 4) + number(17, 4);
  }

  // The header, and the LIBXC_CONTEXT record that hands over to libxc.
  std::string libxl_start() const {
    return "LibxlFmt" + big_endian(2, 4) + big_endian(is_big_endian ? 1 : 0, 4) + record(1);
  }

  // A PAGE_DATA record. An entry has a page's type in its top four bits, and its pfn below them.
  std::string pages(const std::vector<uint64_t>& entries, std::string_view fillers) const {
    std::string body = number(entries.size(), 4) + zero_filled(4);
    for (const uint64_t entry : entries) body += number(entry, 8);
    for (const char filler : fillers) body += repeated(kXenPage, filler);
    return record(1, body);
  }

  // The state of vCPU 0, which has CR3 at offset 672, and the entry that ends the list.
  std::string hvm_context(uint64_t cr3) const {
    return number(2, 2) + number(0, 2) + number(1024, 4) +
           padded_to(1024, zero_filled(672) + number(cr3, 8)) + zero_filled(8);
  }

  std::string cpu(uint64_t cr3 = 0x1000) const { return record(9, hvm_context(cr3)); }
  std::string checkpoint() const { return record(0xe); }
  std::string end() const { return record(0); }

  bool is_big_endian = false;
};

// Returns the byte that fills each page of the memory: a dot for zeros, and '?' for a mixture.
std::string xen_page_fillers(ScannedArchive& save) {
  const std::string memory = save.read("memory");
  std::string fillers;
  for (size_t at = 0; at < memory.size(); at += kXenPage) {
    const bool is_uniform = memory.substr(at, kXenPage) == repeated(kXenPage, memory[at]);
    fillers += is_uniform ? memory[at] : '?';
  }
  std::ranges::replace(fillers, '\0', '.');
  return fillers;
}

// A batch of one page. `word` is the size of the toolstack's unsigned long.
std::string xen_legacy_page(size_t word, uint64_t pfn, char filler) {
  return little_endian(1, 4) + little_endian(pfn, word) + repeated(kXenPage, filler);
}

// The chunk that ends the body, three special pfns, the HVM context, and QEMU's state.
std::string xen_legacy_hvm_tail(const std::string& qemu) {
  const std::string context = XenStream().hvm_context(0x3000);
  return zero_filled(4 + 24) + little_endian(context.size(), 4) + context +
         "DeviceModelRecord0002" + little_endian(qemu.size(), 4) + qemu;
}

TEST(Xen, ALibxlStreamGivesMemoryAndStateInEitherByteOrder) {
  for (const XenStream xen : {XenStream{false}, XenStream{true}}) {
    const std::string emulator_0 = xen.number(2, 4) + xen.number(0, 4);
    const std::string bytes = xen.libxl_start() + xen.libxc_headers() + xen.pages({3, 1}, "ab") +
                              xen.cpu(0x7000) + xen.end() +
                              xen.record(2, emulator_0 + "key" + '\0' + "value" + '\0') +
                              xen.record(3, emulator_0 + "QEVM!") + xen.end();
    EXPECT_TRUE(xen::driver().recognises(as_bytes(bytes).first(kProbeSize)));
    ScannedArchive save(xen::driver(), bytes);
    EXPECT_EQ(save.damage(), "");
    EXPECT_EQ(xen_page_fillers(save), ".b.a");
    EXPECT_EQ(save.read("hvm-context"), xen.hvm_context(0x7000));
    EXPECT_EQ(save.read("emulator-0"), "QEVM!");
    Json facts = save.facts();
    EXPECT_EQ(facts["xen-version"].get<std::string>(), "4.17");
    EXPECT_EQ(facts["guest-type"].get<std::string>(), "x86 HVM");
    EXPECT_EQ(facts["memory-size"].get<uint64_t>(), 2 * kXenPage);
    EXPECT_EQ(facts["vcpus"][0]["cr3"].get<uint64_t>(), 0x7000U);
    EXPECT_EQ(facts["xenstore"].dump(), R"({"key":"value"})");
  }
}

TEST(Xen, TheXlWrapperAddsTheConfiguration) {
  const XenStream xen;
  // These are the byte-order mark, the mandatory and optional flags, and two lengths.
  std::string header = std::string("Xen saved domain, xl format\n ") + '\0' + " \r";
  for (const uint32_t field : {0x01020304, 3, 0, 4 + 2, 2}) header += xen.number(field, 4);
  ScannedArchive save(xen::driver(), header + "{}" + xen.libxl_start() + xen.libxc_headers(3) +
                                         xen.pages({0}, "a") + xen.cpu() + xen.end() + xen.end());
  EXPECT_EQ(save.read("config"), "{}");
  EXPECT_EQ(xen_page_fillers(save), "a");
}

TEST(Xen, TheLastCopyOfAPageThatHasDataWins) {
  const XenStream xen;
  const uint64_t page_table = uint64_t{0x4} << 60;
  const uint64_t absent = uint64_t{0xf} << 60;
  const std::string verify = xen.record(0xd);  // Later pages are only for comparison.
  ScannedArchive save(xen::driver(), xen.libxc_headers() + xen.pages({0, 1, 2}, "abc") +
                                         xen.pages({absent | 0, page_table | 1, absent | 9}, "B") +
                                         verify + xen.pages({2}, "C") + xen.cpu() + xen.end());
  EXPECT_EQ(xen_page_fillers(save), "aBc");
}

TEST(Xen, AnUnknownRecordIsSkippedOnlyIfItIsOptional) {
  const XenStream xen;
  const auto with_record = [&](uint32_t type) {
    return xen.libxc_headers() + xen.pages({0}, "a") + xen.record(type, "odd") +
           xen.pages({1}, "b") + xen.cpu() + xen.end();
  };
  ScannedArchive optional(xen::driver(), with_record(0x8000'0077));
  EXPECT_EQ(xen_page_fillers(optional), "ab");
  EXPECT_THROW(ScannedArchive(xen::driver(), with_record(0x77)).read("memory"), DamagedArchive);
  ScannedArchive salvaged(xen::driver(), with_record(0x77), true);
  EXPECT_EQ(xen_page_fillers(salvaged), "a");
}

TEST(Xen, AMalformedStreamIsDamage) {
  const XenStream xen;
  const std::string start = xen.libxc_headers();
  const std::map<std::string, std::string> streams{
      {"unknown version", xen.libxc_headers(4)},
      {"contradicts", start + xen.pages({0, 1}, "a")},
      {"undefined page type", start + xen.pages({uint64_t{0x5} << 60}, "a")},
      {"X86_TSC_INFO", start + xen.record(8, zero_filled(16))},
      {"zeros", start + xen.pages({0}, "a") + zero_filled(kXenPage)},
      {"without a whole guest", xen.libxl_start().substr(0, 16) + xen.end()}};
  for (const auto& [cause, bytes] : streams) {
    const ScannedArchive save(xen::driver(), bytes + xen.cpu() + xen.end());
    EXPECT_TRUE(save.damage_mentions(cause)) << cause << " is not in: " << save.damage();
  }
}

TEST(Xen, ASaveThatIsCutShortOpensOnlyForSalvageWithItsWholePages) {
  const XenStream xen;
  const std::string whole = xen.libxc_headers() + xen.pages({0, 1}, "ab") + xen.cpu() + xen.end();
  const size_t data = whole.find("aaaa");
  const std::map<size_t, std::string> pages_by_length{{30, ""},
                                                      {data - 1, ""},
                                                      {data + kXenPage - 1, ""},
                                                      {data + kXenPage, "a"},
                                                      {data + (2 * kXenPage), "ab"},
                                                      {whole.size() - 1, "ab"}};
  for (const auto& [length, pages] : pages_by_length) {
    SCOPED_TRACE(length);
    const std::string bytes = whole.substr(0, length);
    EXPECT_THROW(ScannedArchive(xen::driver(), bytes).read("memory"), DamagedArchive);
    ScannedArchive salvaged(xen::driver(), bytes, true);
    EXPECT_TRUE(salvaged.damage_mentions("cut short"));
    EXPECT_EQ(xen_page_fillers(salvaged), pages);
  }
}

// Such a stream has no END record, so stopping anywhere is not damage.
TEST(Xen, ACheckpointedStreamShowsItsLastCompleteCheckpoint) {
  const XenStream xen;
  for (const bool has_libxl : {false, true}) {
    SCOPED_TRACE(has_libxl);
    // Under libxl, a checkpoint is complete only with libxl's CHECKPOINT_END record.
    const std::string commit = xen.checkpoint() + (has_libxl ? xen.record(4) : "");
    std::string bytes = (has_libxl ? xen.libxl_start() : "") + xen.libxc_headers();
    bytes += xen.pages({0, 1}, "ab") + xen.cpu(0x1000) + commit;
    bytes += xen.pages({1}, "B") + xen.cpu(0x2000) + commit;
    bytes += xen.pages({0, 2}, "XY") + xen.cpu(0x3000) + commit;
    ScannedArchive save(xen::driver(), bytes.substr(0, bytes.size() - 8));
    EXPECT_EQ(save.damage(), "");
    EXPECT_EQ(xen_page_fillers(save), "aB");
    EXPECT_EQ(save.read("hvm-context"), xen.hvm_context(0x2000));
    EXPECT_EQ(save.facts()["checkpoints"].get<uint64_t>(), 2U);
  }
}

TEST(Xen, ALegacyHvmImageIsReadWithEitherWordSize) {
  for (const size_t word : {4, 8}) {
    SCOPED_TRACE(word);
    const std::string tsc_chunk = little_endian(static_cast<uint32_t>(-7), 4) + repeated(20, 't');
    const std::string bytes = little_endian(100, word) + xen_legacy_page(word, 2, 'a') + tsc_chunk +
                              xen_legacy_page(word, 0, 'b') + xen_legacy_hvm_tail("QEVM");
    ScannedArchive save(xen::driver(), bytes);
    EXPECT_EQ(xen_page_fillers(save), "b.a");
    EXPECT_EQ(save.read("emulator-0"), "QEVM");
    EXPECT_TRUE(ScannedArchive(xen::driver(), bytes.substr(0, bytes.size() - 1))
                    .damage_mentions("cut short"));
  }
}

TEST(Xen, ALegacyPvImageHasAContextForEachOnlineVcpu) {
  const std::string context = padded_to(5168, zero_filled(5008) + little_endian(0x5000, 8));
  const std::string extended_info = "vcpu" + little_endian(context.size(), 4) + context;
  const std::string p2m_frames = little_endian(1, 8);
  const std::string vcpus_0_and_2 =
      little_endian(static_cast<uint32_t>(-2), 4) + little_endian(2, 4) + little_endian(0b101, 8);
  // The body's end, an empty list of unmapped pfns, the contexts, and the shared info page.
  const std::string tail = zero_filled(4 + 4) + context + context + zero_filled(kXenPage);
  ScannedArchive save(xen::driver(), little_endian(100, 8) + repeated(8, '\xff') +
                                         little_endian(extended_info.size(), 4) + extended_info +
                                         p2m_frames + xen_legacy_page(8, 1, 'a') + vcpus_0_and_2 +
                                         tail);
  EXPECT_EQ(xen_page_fillers(save), ".a");
  EXPECT_EQ(save.read("vcpu-2"), context);
  EXPECT_THROW(save.read("vcpu-1"), Error);
  EXPECT_EQ(save.facts()["guest-type"].get<std::string>(), "x86 PV");
  EXPECT_EQ(save.facts()["vcpus"][1]["cr3"].get<uint64_t>(), 0x5000U);
}

TEST(Xen, ALegacyStreamRepeatsItsBodyAndTailForEachCheckpoint) {
  ScannedArchive save(xen::driver(), little_endian(100, 8) + xen_legacy_page(8, 0, 'a') +
                                         xen_legacy_hvm_tail("one") + xen_legacy_page(8, 1, 'b') +
                                         xen_legacy_hvm_tail("two") + xen_legacy_page(8, 0, 'X'));
  EXPECT_EQ(xen_page_fillers(save), "ab");
  EXPECT_EQ(save.read("emulator-0"), "two");
}

TEST(Xen, ALegacyChunkOfUnknownLengthIsDamage) {
  // These are a tmem chunk, a compressed one, and one that Xen never had.
  for (const int32_t id : {-5, -12, -22}) {
    const ScannedArchive save(xen::driver(), little_endian(100, 8) +
                                                 little_endian(static_cast<uint32_t>(id), 4) +
                                                 zero_filled(12) + xen_legacy_hvm_tail(""));
    EXPECT_TRUE(save.damage_mentions(fmt::format("chunk {}", id))) << save.damage();
  }
}

}  // namespace
}  // namespace diskport::test
