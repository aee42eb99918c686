#include "server/exports/access.h"

#include <fmt/core.h>
#include <gtest/gtest.h>
#include <rapidcheck.h>

#include "io/base/error.h"

namespace diskport {
namespace {

bool range_has(const std::string& range, const std::string& address) {
  return AddressRange::parse(range).contains(IpAddress::parse(address).value());
}

std::string dotted_quad(uint32_t value) {
  return fmt::format("{}.{}.{}.{}", value >> 24, (value >> 16) & 255, (value >> 8) & 255,
                     value & 255);
}

TEST(AddressRange, AnIpv4RangeHoldsExactlyTheAddressesBetweenItsEnds) {
  EXPECT_TRUE(rc::check([] {
    const auto base = *rc::gen::resize(rc::kNominalSize, rc::gen::arbitrary<uint32_t>());
    const int bits = *rc::gen::resize(rc::kNominalSize, rc::gen::inRange(0, 33));
    const uint64_t count = uint64_t{1} << (32 - bits);
    const uint64_t low = base / count * count;
    for (const uint64_t near : {low - 1, low, low + count / 2, low + count - 1, low + count}) {
      const auto address = static_cast<uint32_t>(near);
      const bool is_inside = address >= low && address < low + count;
      RC_ASSERT(range_has(fmt::format("{}/{}", dotted_quad(base), bits), dotted_quad(address)) ==
                is_inside);
    }
  }));
}

TEST(AddressRange, FlippingABitLeavesAnIpv6RangeOnlyWithinThePrefix) {
  const std::string base = "2001:db8:1234:5678:9abc:def0:1357:9bdf";
  for (size_t bits = 0; bits <= 128; ++bits) {
    const AddressRange range = AddressRange::parse(fmt::format("{}/{}", base, bits));
    for (size_t bit = 0; bit < 128; ++bit) {
      IpAddress address = IpAddress::parse(base).value();
      address.bytes[bit / 8] ^= static_cast<uint8_t>(1U << (7 - bit % 8));
      ASSERT_EQ(range.contains(address), bit >= bits) << "bit " << bit << " of /" << bits;
    }
  }
}

TEST(AddressRange, ASingleAddressHoldsOnlyItself) {
  EXPECT_TRUE(range_has("192.0.2.2", "192.0.2.2"));
  EXPECT_FALSE(range_has("192.0.2.2", "192.0.2.3"));
  EXPECT_TRUE(range_has("2001:db8::2", "2001:db8::2"));
  EXPECT_FALSE(range_has("2001:db8::2", "2001:db8::3"));
}

TEST(AddressRange, FamiliesAreSeparateButAMappedAddressIsIpv4) {
  EXPECT_FALSE(range_has("::/0", "192.0.2.1"));
  EXPECT_FALSE(range_has("0.0.0.0/0", "::1"));
  EXPECT_TRUE(range_has("192.0.2.0/24", "::ffff:192.0.2.1"));
}

TEST(AddressRange, MalformedTextIsRefused) {
  for (const char* text :
       {"", "host", "10.0.0/8", "10.0.0.0/", "10.0.0.0/33", "10.0.0.0/-1", "::/129", "/8"})
    EXPECT_THROW(AddressRange::parse(text), Error) << text;
}

TEST(AccessRule, EveryConditionThatIsSetMustHold) {
  const AccessRule rule{AddressRange::parse("192.0.2.0/24"), "host", "alice", 0};
  const Peer match{"", IpAddress::parse("192.0.2.1"), 0, false, {"other", "host"}, "alice"};
  EXPECT_TRUE(rule.matches(match));
  std::vector<Peer> others(8, match);
  others[0].ip = IpAddress::parse("192.0.3.1");
  others[1].ip.reset();
  others[2].user = 1;
  others[3].user.reset();
  others[4].certificate_names.pop_back();
  others[5].certificate_names.clear();
  others[6].psk_user = "Alice";
  others[7].psk_user.reset();
  for (size_t index = 0; index < others.size(); ++index)
    EXPECT_FALSE(rule.matches(others[index])) << index;
}

TEST(AccessRule, ACertificateNameMatchesWholeAndIgnoresCase) {
  AccessRule rule;
  rule.certificate = "host.example";
  Peer peer;
  peer.certificate_names = {"host", "host.example.org", std::string("host.example\0x", 14)};
  EXPECT_FALSE(rule.matches(peer));
  peer.certificate_names = {"HOST.Example"};
  EXPECT_TRUE(rule.matches(peer));
}

TEST(Access, EveryoneMayWriteByDefault) { EXPECT_TRUE(Access().may_write(Peer())); }

TEST(Access, WritersMayReadButReadersMayNotWrite) {
  const auto rule_for = [](uid_t user) { return AccessRule{{}, {}, {}, user}; };
  const Access access{{rule_for(1)}, {rule_for(2), rule_for(3)}};
  Peer peer;
  for (uid_t user = 0; user <= 3; ++user) {
    peer.user = user;
    EXPECT_EQ(access.may_read(peer), user >= 1) << user;
    EXPECT_EQ(access.may_write(peer), user >= 2) << user;
  }
}

}  // namespace
}  // namespace diskport
