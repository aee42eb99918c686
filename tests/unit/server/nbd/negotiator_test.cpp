#include "server/nbd/negotiator.h"

#include <gtest/gtest.h>
#include <rapidcheck.h>

#include "tests/support/helpers.h"
#include "tests/unit/server/nbd/wire_bytes.h"

namespace diskport::test {
namespace {

// Option numbers and reply types, from the protocol.
constexpr uint32_t kOptExportName = 1;
constexpr uint32_t kOptAbort = 2;
constexpr uint32_t kOptList = 3;
constexpr uint32_t kOptStartTls = 5;
constexpr uint32_t kOptInfo = 6;
constexpr uint32_t kOptGo = 7;
constexpr uint32_t kOptStructuredReply = 8;
constexpr uint32_t kOptListMetaContext = 9;
constexpr uint32_t kOptSetMetaContext = 10;
constexpr uint32_t kOptExtendedHeaders = 11;
constexpr uint32_t kRepAck = 1;
constexpr uint32_t kRepServer = 2;
constexpr uint32_t kRepInfo = 3;
constexpr uint32_t kRepMetaContext = 4;
constexpr uint32_t kRepErrUnsup = 0x80000001;
constexpr uint32_t kRepErrPolicy = 0x80000002;
constexpr uint32_t kRepErrInvalid = 0x80000003;
constexpr uint32_t kRepErrTlsReqd = 0x80000005;
constexpr uint32_t kRepErrUnknown = 0x80000006;
constexpr uint32_t kRepErrTooBig = 0x80000009;
constexpr uint32_t kRepErrExtHeaderReqd = 0x8000000a;

using NegotiatorAnswer = nbd::Negotiator::Answer;
// The type and the data of each reply.
using OptionReplies = std::vector<std::pair<uint32_t, std::string>>;

// Splits an answer into its replies. Returns none unless all are well-formed replies to `option`.
OptionReplies split_option_replies(uint32_t option, std::string_view bytes) {
  const std::string start = wire_hex("0003e889045565a9") + wire_number(option, 4);
  OptionReplies replies;
  while (!bytes.empty()) {
    if (bytes.size() < 20 || !bytes.starts_with(start)) return {};
    const uint64_t length = wire_value(bytes.substr(16, 4));
    if (length > bytes.size() - 20) return {};
    replies.emplace_back(static_cast<uint32_t>(wire_value(bytes.substr(12, 4))),
                         bytes.substr(20, length));
    bytes.remove_prefix(20 + length);
  }
  return replies;
}

// The data of NBD_OPT_INFO or NBD_OPT_GO, with no information requests.
std::string info_option_data(std::string_view name) { return wire_string(name) + wire_hex("0000"); }

std::string context_option_data(std::string_view name,
                                std::initializer_list<std::string_view> queries) {
  std::string data = wire_string(name) + wire_number(queries.size(), 4);
  for (const std::string_view query : queries) data += wire_string(query);
  return data;
}

// Has a writable export "disk" and a read-only one, "rom", with every kind of metadata context.
struct FakeExportResolver final : nbd::ExportResolver {
  FakeExportResolver() {
    disk.name = "disk";
    disk.size = 0x0102030405;
    disk.is_writable = true;
    rom.name = "rom";
    rom.size = 0x200;
    rom.options.description = "Boot";
    rom.options.allocation_depth = true;
    rom.bitmaps["b"] = std::make_shared<DirtyBitmap>(rom.size, kSectorSize);
  }

  Task<std::vector<ExportInfo>> list() override {
    std::vector<ExportInfo> both{disk, rom};
    co_return both;
  }
  Task<std::optional<ExportInfo>> describe(std::string name) override { co_return find(name); }
  Task<std::optional<Export>> open(std::string name) override {
    ++opens;
    co_return find(name);
  }

  std::optional<Export> find(const std::string& name) const {
    if (is_full) fail_as<nbd::RefusedByPolicy>("the limit is 2");
    if (name == "broken") fail(EIO, "/secret/path is damaged");
    if (name == disk.name) return disk;
    if (name == rom.name) return rom;
    return std::nullopt;
  }

  Export disk;
  Export rom;
  bool is_full = false;
  int opens = 0;
};

class NegotiatorTest : public testing::Test {
 protected:
  NegotiatorTest() { connect(); }

  // The default flags are NBD_FLAG_C_FIXED_NEWSTYLE and NBD_FLAG_C_NO_ZEROES.
  void connect(nbd::Negotiator::Policy policy = {}, uint32_t client_flags = 3) {
    negotiator.emplace(exports, policy, client_flags);
  }

  std::string answer_bytes(uint32_t option, std::string_view data = "") {
    const NegotiatorAnswer answer =
        runtime.run(negotiator->answer(static_cast<nbd::Option>(option), as_bytes(data)));
    next = answer.next;
    return std::string(as_text(answer.bytes));
  }

  OptionReplies ask(uint32_t option, std::string_view data = "") {
    return split_option_replies(option, answer_bytes(option, data));
  }

  // These return the type of the only reply, or 0 if there is not exactly one.
  uint32_t reply_type(uint32_t option, std::string_view data = "") {
    const OptionReplies replies = ask(option, data);
    return replies.size() == 1 ? replies[0].first : 0;
  }
  uint32_t oversized_reply_type(uint32_t option) {
    const NegotiatorAnswer answer = negotiator->answer_oversized(static_cast<nbd::Option>(option));
    const OptionReplies replies = split_option_replies(option, as_text(answer.bytes));
    return replies.size() == 1 ? replies[0].first : 0;
  }

  void select_context(std::string_view name, std::string_view context = "base:allocation") {
    ask(kOptStructuredReply);
    ASSERT_EQ(ask(kOptSetMetaContext, context_option_data(name, {context})).size(), 2U);
  }

  nbd::Session go(std::string_view name) {
    ask(kOptGo, info_option_data(name));
    EXPECT_EQ(next, NegotiatorAnswer::kTransmit);
    return negotiator->take_session();
  }

  TestRuntime runtime;
  FakeExportResolver exports;
  std::optional<nbd::Negotiator> negotiator;
  NegotiatorAnswer::Next next = NegotiatorAnswer::kNextOption;
};

TEST_F(NegotiatorTest, RejectsUnknownClientFlags) {
  for (int bit = 2; bit < 32; ++bit) EXPECT_THROW(connect({}, 1U | (1U << bit)), Error) << bit;
}

TEST_F(NegotiatorTest, AcknowledgesAbortAndCloses) {
  EXPECT_EQ(answer_bytes(kOptAbort), wire_hex("0003e889045565a9 00000002 00000001 00000000"));
  EXPECT_EQ(next, NegotiatorAnswer::kClose);
}

TEST_F(NegotiatorTest, RefusesUnknownOptionsAndContinues) {
  for (const uint32_t option : {0U, 4U, 12U, 0xffffffffU}) {
    EXPECT_EQ(reply_type(option, "data"), kRepErrUnsup);
    EXPECT_EQ(next, NegotiatorAnswer::kNextOption);
  }
}

TEST_F(NegotiatorTest, ExportNameReturnsSizeAndFlags) {
  // HAS_FLAGS, FLUSH, FUA, TRIM, WRITE_ZEROES, CAN_MULTI_CONN, CACHE and FAST_ZERO.
  EXPECT_EQ(answer_bytes(kOptExportName, "disk"), wire_hex("0000000102030405 0d6d"));
  EXPECT_EQ(next, NegotiatorAnswer::kTransmit);
  EXPECT_EQ(negotiator->take_session().target.name, "disk");
}

TEST_F(NegotiatorTest, ExportNamePadsUnlessTheClientSetNoZeroes) {
  connect({}, 1);
  // HAS_FLAGS, READ_ONLY, FLUSH, FUA, CAN_MULTI_CONN and CACHE.
  EXPECT_EQ(answer_bytes(kOptExportName, "rom"),
            wire_hex("0000000000000200 050f") + std::string(124, '\0'));
}

TEST_F(NegotiatorTest, ExportNameFailsBecauseItHasNoErrorReply) {
  EXPECT_THROW(answer_bytes(kOptExportName, "missing"), Error);
  EXPECT_THROW(answer_bytes(kOptExportName, "broken"), Error);
  EXPECT_THROW(oversized_reply_type(kOptExportName), Error);
  exports.disk.name.assign(4097, 'x');
  EXPECT_THROW(answer_bytes(kOptExportName, exports.disk.name), Error);
}

TEST_F(NegotiatorTest, OffersMultiConnOnlyIfThePolicyDoes) {
  connect({.multi_conn = false});
  EXPECT_EQ(answer_bytes(kOptExportName, "rom"), wire_hex("0000000000000200 040f"));
}

TEST_F(NegotiatorTest, StructuredRepliesAreNegotiatedOnceAndEnableDf) {
  EXPECT_EQ(reply_type(kOptStructuredReply), kRepAck);
  EXPECT_EQ(reply_type(kOptStructuredReply), kRepErrInvalid);
  EXPECT_EQ(answer_bytes(kOptExportName, "rom"), wire_hex("0000000000000200 058f"));
  EXPECT_EQ(negotiator->take_session().framing, nbd::Framing::kStructured);
}

TEST_F(NegotiatorTest, ExtendedHeadersReplaceStructuredRepliesForGood) {
  EXPECT_EQ(reply_type(kOptStructuredReply), kRepAck);
  EXPECT_EQ(reply_type(kOptExtendedHeaders, "x"), kRepErrInvalid);
  EXPECT_EQ(reply_type(kOptExtendedHeaders), kRepAck);
  EXPECT_EQ(reply_type(kOptExtendedHeaders), kRepErrInvalid);
  EXPECT_EQ(reply_type(kOptStructuredReply), kRepErrExtHeaderReqd);
  EXPECT_THROW(answer_bytes(kOptExportName, "rom"), Error);
  EXPECT_EQ(go("rom").framing, nbd::Framing::kExtended);
}

TEST_F(NegotiatorTest, TheBlockStatusPayloadIsOfferedOnlyWhereItCanBeUsed) {
  const auto flags_of = [&](uint32_t option) {
    return ask(option, info_option_data("rom")).at(0).second.substr(10);
  };
  ask(kOptExtendedHeaders);
  EXPECT_EQ(flags_of(kOptInfo), wire_hex("158f"));
  EXPECT_EQ(flags_of(kOptGo), wire_hex("058f"));
  connect();
  ask(kOptExtendedHeaders);
  select_context("rom");
  EXPECT_EQ(flags_of(kOptGo), wire_hex("158f"));
}

TEST_F(NegotiatorTest, ListReturnsNamesAndDescriptions) {
  EXPECT_EQ(ask(kOptList), (OptionReplies{{kRepServer, wire_hex("00000004") + "disk"},
                                          {kRepServer, wire_hex("00000003") + "romBoot"},
                                          {kRepAck, ""}}));
}

TEST_F(NegotiatorTest, ListKeepsStringsWithinTheProtocolsLimit) {
  exports.disk.name.assign(4097, 'x');
  const std::string start(4095, 'd');
  exports.rom.options.description = start + "\xc3\xa9";  // the limit falls inside this character
  EXPECT_EQ(ask(kOptList),
            (OptionReplies{{kRepServer, wire_string("rom") + start}, {kRepAck, ""}}));
}

TEST_F(NegotiatorTest, InfoDescribesAnExportWithoutOpeningIt) {
  // The requests are NBD_INFO_NAME and an unknown one, which must be ignored.
  EXPECT_EQ(ask(kOptInfo, wire_string("rom") + wire_hex("0002 0001 7777")),
            (OptionReplies{{kRepInfo, wire_hex("0000 0000000000000200 050f")},
                           {kRepInfo, wire_hex("0001") + "rom"},
                           {kRepInfo, wire_hex("0002") + "Boot"},
                           {kRepInfo, wire_hex("0003 00000001 00001000 02000000")},
                           {kRepAck, ""}}));
  EXPECT_EQ(next, NegotiatorAnswer::kNextOption);
  EXPECT_EQ(exports.opens, 0);
}

TEST_F(NegotiatorTest, GoOpensTheExportAndEndsNegotiation) {
  EXPECT_EQ(ask(kOptGo, info_option_data("disk")),
            (OptionReplies{{kRepInfo, wire_hex("0000 0000000102030405 0d6d")},
                           {kRepInfo, wire_hex("0003 00000001 00001000 02000000")},
                           {kRepAck, ""}}));
  EXPECT_EQ(next, NegotiatorAnswer::kTransmit);
  const nbd::Session session = negotiator->take_session();
  EXPECT_EQ(session.target.name, "disk");
  EXPECT_EQ(session.framing, nbd::Framing::kSimple);
}

TEST_F(NegotiatorTest, AClientMayTryAgainAfterAnUnknownExport) {
  EXPECT_EQ(reply_type(kOptInfo, info_option_data("missing")), kRepErrUnknown);
  EXPECT_EQ(reply_type(kOptListMetaContext, context_option_data("missing", {})), kRepErrUnknown);
  EXPECT_EQ(reply_type(kOptGo, info_option_data("missing")), kRepErrUnknown);
  EXPECT_EQ(next, NegotiatorAnswer::kNextOption);
  EXPECT_EQ(go("disk").target.name, "disk");
}

TEST_F(NegotiatorTest, AFailedOpenDoesNotRevealItsCause) {
  const OptionReplies replies = ask(kOptGo, info_option_data("broken"));
  ASSERT_EQ(replies.size(), 1U);
  EXPECT_EQ(replies[0].first, kRepErrUnknown);
  EXPECT_EQ(replies[0].second.find("secret"), std::string::npos);
}

TEST_F(NegotiatorTest, TheConnectionLimitIsAPolicyErrorWithItsMessage) {
  exports.is_full = true;
  for (const uint32_t option : {kOptInfo, kOptGo}) {
    EXPECT_EQ(ask(option, info_option_data("disk")),
              (OptionReplies{{kRepErrPolicy, "the limit is 2"}}));
    EXPECT_EQ(next, NegotiatorAnswer::kNextOption);
  }
  EXPECT_THROW(answer_bytes(kOptExportName, "disk"), nbd::RefusedByPolicy);
}

TEST_F(NegotiatorTest, ListsMetaContextsWithWildcards) {
  const OptionReplies all{{kRepMetaContext, wire_hex("00000000") + "base:allocation"},
                          {kRepMetaContext, wire_hex("00000000") + "qemu:allocation-depth"},
                          {kRepMetaContext, wire_hex("00000000") + "qemu:dirty-bitmap:b"},
                          {kRepAck, ""}};
  const auto list = [this](std::string_view name, std::initializer_list<std::string_view> queries) {
    return ask(kOptListMetaContext, context_option_data(name, queries));
  };
  EXPECT_EQ(list("rom", {}), all);
  EXPECT_EQ(list("disk", {}), (OptionReplies{all[0], all[3]}));
  EXPECT_EQ(list("rom", {"base:"}), (OptionReplies{all[0], all[3]}));
  EXPECT_EQ(list("rom", {"qemu:dirty-bitmap:"}), (OptionReplies{all[2], all[3]}));
  EXPECT_EQ(list("rom", {"base:alloc", "other:"}), (OptionReplies{all[3]}));
  EXPECT_TRUE(go("rom").contexts.empty());
}

TEST_F(NegotiatorTest, SelectsMetaContextsByExactNameAfterStructuredReplies) {
  const std::string data =
      context_option_data("rom", {"base:allocation", "qemu:", "qemu:dirty-bitmap:b"});
  EXPECT_EQ(reply_type(kOptSetMetaContext, data), kRepErrInvalid);
  ask(kOptStructuredReply);
  EXPECT_EQ(reply_type(kOptSetMetaContext, context_option_data("rom", {})), kRepAck);
  EXPECT_EQ(ask(kOptSetMetaContext, data),
            (OptionReplies{{kRepMetaContext, wire_hex("00000000") + "base:allocation"},
                           {kRepMetaContext, wire_hex("00000001") + "qemu:dirty-bitmap:b"},
                           {kRepAck, ""}}));
  const nbd::Session session = go("rom");
  ASSERT_EQ(session.contexts.size(), 2U);
  EXPECT_EQ(session.contexts[0].name, "base:allocation");
  EXPECT_EQ(session.contexts[1].bitmap, exports.rom.bitmaps["b"]);
}

TEST_F(NegotiatorTest, MetaContextsDoNotCarryOverToAnotherExport) {
  select_context("rom");
  EXPECT_TRUE(go("disk").contexts.empty());
}

TEST_F(NegotiatorTest, AFailedSelectionClearsTheEarlierOne) {
  select_context("rom");
  EXPECT_EQ(reply_type(kOptSetMetaContext, "x"), kRepErrInvalid);
  EXPECT_TRUE(go("rom").contexts.empty());

  connect();
  select_context("rom");
  EXPECT_EQ(oversized_reply_type(kOptSetMetaContext), kRepErrTooBig);
  EXPECT_TRUE(go("rom").contexts.empty());
}

TEST_F(NegotiatorTest, GoLooksUpTheSelectedBitmapAgain) {
  select_context("rom", "qemu:dirty-bitmap:b");
  exports.rom.bitmaps.clear();
  EXPECT_EQ(reply_type(kOptGo, info_option_data("rom")), kRepErrUnknown);
  EXPECT_EQ(next, NegotiatorAnswer::kNextOption);
  exports.rom.bitmaps["b"] = std::make_shared<DirtyBitmap>(exports.rom.size, kSectorSize);
  EXPECT_EQ(go("rom").contexts.at(0).bitmap, exports.rom.bitmaps["b"]);
}

TEST_F(NegotiatorTest, RefusesStartTlsIfTlsIsOff) {
  EXPECT_EQ(reply_type(kOptStartTls), kRepErrPolicy);
  EXPECT_EQ(next, NegotiatorAnswer::kNextOption);
}

TEST_F(NegotiatorTest, StartTlsWorksOnceAndForgetsEarlierOptions) {
  connect({.tls = TlsMode::kOn});
  select_context("rom");
  EXPECT_EQ(reply_type(kOptStartTls), kRepAck);
  EXPECT_EQ(next, NegotiatorAnswer::kStartTls);
  EXPECT_EQ(reply_type(kOptStartTls), kRepErrInvalid);
  const nbd::Session session = go("rom");
  EXPECT_EQ(session.framing, nbd::Framing::kSimple);
  EXPECT_TRUE(session.contexts.empty());
}

TEST_F(NegotiatorTest, RequiredTlsAllowsOnlyStartTlsAndAbort) {
  connect({.tls = TlsMode::kRequire});
  EXPECT_EQ(reply_type(kOptAbort), kRepAck);

  connect({.tls = TlsMode::kRequire});
  EXPECT_EQ(reply_type(kOptStartTls, "x"), kRepErrInvalid);
  for (const uint32_t option : {3U, 6U, 7U, 8U, 9U, 10U, 99U}) {
    EXPECT_EQ(reply_type(option, info_option_data("disk")), kRepErrTlsReqd) << option;
    EXPECT_EQ(oversized_reply_type(option), kRepErrTlsReqd) << option;
  }
  EXPECT_THROW(answer_bytes(kOptExportName, "disk"), Error);
  EXPECT_EQ(exports.opens, 0);
  EXPECT_EQ(reply_type(kOptStartTls), kRepAck);
  EXPECT_EQ(go("disk").target.name, "disk");
}

TEST_F(NegotiatorTest, RefusesMalformedAndOversizedOptionsAndContinues) {
  const std::string name = wire_string("disk");
  const std::vector<std::pair<uint32_t, std::string>> malformed{
      {kOptList, "x"},
      {kOptStructuredReply, "x"},
      {kOptGo, ""},
      {kOptGo, name},
      {kOptGo, name + wire_hex("0001")},
      {kOptGo, name + wire_hex("0000 00")},
      {kOptGo, wire_hex("ffffffff 0000")},
      {kOptInfo, info_option_data(std::string(4097, 'x'))},
      {kOptListMetaContext, name},
      {kOptListMetaContext, name + wire_hex("ffffffff")},
      {kOptListMetaContext, name + wire_hex("00000001 00000002 00")},
      {kOptListMetaContext, name + wire_hex("00000000 00")}};
  for (const auto& [option, data] : malformed)
    EXPECT_EQ(reply_type(option, data), kRepErrInvalid) << testing::PrintToString(data);
  EXPECT_EQ(oversized_reply_type(kOptGo), kRepErrTooBig);
  exports.disk.name.assign(4096, 'x');
  EXPECT_EQ(go(exports.disk.name).framing, nbd::Framing::kSimple);
}

TEST_F(NegotiatorTest, AnyOptionDataGetsWellFormedReplies) {
  // Random bytes alone would almost never get past the export's name.
  const std::vector<std::string> starts{"", wire_string("rom"), info_option_data("disk"),
                                        context_option_data("rom", {"base:allocation"})};
  EXPECT_TRUE(rc::check([&] {
    connect({.tls = static_cast<TlsMode>(*rc::gen::inRange(0, 3))});
    for (int sent = 0; sent < 20; ++sent) {
      const auto option = *rc::gen::resize(100, rc::gen::inRange<uint32_t>(kOptList, 12));
      std::string data = *rc::gen::elementOf(starts);
      if (*rc::gen::arbitrary<bool>())
        data += *rc::gen::container<std::string>(rc::gen::arbitrary<char>());
      const OptionReplies replies = ask(option, data);
      RC_ASSERT(!replies.empty());
      // Exactly the last reply is a final one: an acknowledgement or an error.
      for (size_t index = 0; index < replies.size(); ++index) {
        const uint32_t type = replies[index].first;
        const bool is_final = type == kRepAck || type > 0x80000000;
        RC_ASSERT(is_final == (index + 1 == replies.size()));
      }
      const bool has_ended = option == kOptGo && replies.back().first == kRepAck;
      RC_ASSERT(has_ended == (next == NegotiatorAnswer::kTransmit));
      if (has_ended) break;
    }
  }));
}

}  // namespace
}  // namespace diskport::test
