#include "io/base/error.h"

#include <gtest/gtest.h>

namespace diskport::test {
namespace {

TEST(Message, NoArgumentMovesTheBoundsOfItsFields) {
  const Message message =
      Message::of("{}: it has no \"{}\"; {}", "a: b; c", "{}; d", Remedy::kCheck);
  EXPECT_EQ(message.file, "a: b; c");
  EXPECT_EQ(message.cause, "it has no \"{}; d\"");
  EXPECT_EQ(message.remedy, words_for(Remedy::kCheck));
  EXPECT_TRUE(message.advises(Remedy::kCheck));
  EXPECT_FALSE(message.advises(Remedy::kRepair));
}

TEST(Message, AnotherRemedyReplacesTheAdvice) {
  const Message message = Message::of("{}: it is cut; {}", "a", Remedy::kCheck).with_remedy("wait");
  EXPECT_EQ(message.text(), "a: it is cut; wait");
  EXPECT_FALSE(message.advises(Remedy::kCheck));
  EXPECT_EQ(Message::of("it is {}", "a; b").with_remedy("wait").text(), "it is a; b; wait");
}

}  // namespace
}  // namespace diskport::test
