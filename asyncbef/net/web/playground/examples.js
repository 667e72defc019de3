export const EXAMPLES = [
  { name: "Hello", source: '52*"!surot ,olleH">:#,_@' },
  { name: "Countdown", source: '52*>:.1-:v\n   ^     _52*"!ffo-tfiL">:#,_@' },
  { name: "Double a number", source: '>" ?rebmuN",,,,,,,,&:1+!#@_2*.52*,v\n^                                 <' },
  {
    name: "Primes",
    source: [
      "2>204p>:04g:*\\`#v_:04g%!#v_04g1+04pv",
      "      ^                            <",
      '                >:.      >1+:"c"`!#v_52*,@',
      " ^                                 <",
    ].join("\n"),
  },
  { name: "Coin tosses", source: '45*v  >"H"v\n   >>>?<  >,1-:v\n      >"T"^\n   ^           _52*,@' },
  { name: "Write on the playfield", source: '0>::"A"+\\3p1+:"4"2/-v\n ^                  _@' },
  { name: "Unicode", source: '"☺ olléH">:#,_@', dialect: "unicode" },
];
